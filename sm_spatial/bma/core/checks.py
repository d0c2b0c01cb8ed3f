"""The statistics of ``checks()``. All are our own; docs/checks.md has their evidence.

Unequal variances. Take residuals e on the centred columns Z. A slope's variance under
unequal variances, over its usual one, is estimated by

    q = a'u,    with a = (its row of pinv(Z))^2 scaled to sum to one, u = e^2 / mean(e^2).

With equal variances q has the mean 1 and the variance var(u) sum((a - 1/N)^2).

Dependent errors. With p the products of successive residuals in a group of n rows,

    s = sum(p) + sum(e^2 / n).

The second sum undoes the correlation of -1/n that absorbing the group's mean causes. With
independent errors s has the mean 0, and about the variance sum(p^2).
"""

import numpy as np

from sm_spatial.bma.core.search import Posterior, median_rho, walker_on
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.tools.typing import FloatArray, IntArray

# Below this share of the response's sum of squares, residuals are rounding errors.
EXACT = 1e-12


def _regress(x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The residuals on centred columns; those columns Z, of length one; and pinv(Z'Z)."""
    z = x - x.mean(axis=0)
    z /= np.sqrt(np.einsum("ij,ij->j", z, z))
    inverse = np.linalg.pinv(z.T @ z, 1e-11, hermitian=True)
    return y - y.mean() - z @ (inverse @ (z.T @ y)), z, inverse


def variance_ratios(
    x: FloatArray, resid: FloatArray, terms: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Each term's q, and its z; ``terms`` says which term each column of x belongs to.

    A term's columns share their mean a. Among many dummies, some one would always fail.
    """
    e, z, inverse = _regress(x, resid)
    u = e**2 / np.mean(e**2)
    a = (inverse @ z.T) ** 2
    a /= a.sum(axis=1, keepdims=True)
    a = np.array([a[terms == term].mean(axis=0) for term in np.unique(terms)])
    q = a @ u
    variance = u.var() * ((a - 1 / len(u)) ** 2).sum(axis=1)
    # A balanced dummy weighs all rows alike, so its q is 1 whatever the variances.
    return q, (q - 1) / np.sqrt(np.maximum(variance, 1e-12))


def successive_correlations(
    x: FloatArray, y: FloatArray, groupings: list[IntArray], arrival: IntArray
) -> list[tuple[float, float]]:
    """The z of s, and s / sum(e^2), for each grouping that has groups of three rows.

    A group's rows are ordered by the other groupings, and then by ``arrival``.
    """
    resid = _regress(x, y)[0]
    found = []
    for i, codes in enumerate(groupings):
        others = [*groupings[:i], *groupings[i + 1 :]]
        order = np.lexsort([arrival, *reversed(others), codes])
        sizes = np.bincount(codes)
        order = order[sizes[codes[order]] >= 3]
        e = resid[order]
        group = codes[order]
        if e @ e > EXACT * (y @ y):
            p = (e[1:] * e[:-1])[group[1:] == group[:-1]]
            s = p.sum() + (e**2 / sizes[group]).sum()
            found.append((float(s / np.sqrt(p @ p)), float(s / (e @ e))))
    return found


def unexplained_shares(space: ModelSpace, posterior: Posterior) -> FloatArray:
    """1 - R2 of the best model: at its median rho, and at rho = 0."""
    walker = walker_on(space)
    masks = posterior.top.masks[[0, 0]]
    z = posterior.top.filters[0]
    rho = np.r_[median_rho(walker, masks[0], z), 0]
    no_contrasts = np.zeros((0, space.gram.shape[1] - 1))
    return walker.project(masks, rho, z, no_contrasts)[2][0]
