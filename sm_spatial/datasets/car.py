"""Simulated panels with layered CAR effects."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import cg

from sm_spatial.datasets.maps import delaunay_links
from sm_spatial.tools.parallel import as_generator
from sm_spatial.tools.typing import FloatArray, Seed
from sm_spatial.tools.validation import check_choice, check_float, check_int
from sm_spatial.weights.core import SpatialWeights


def simulate_car(
    n_units: int = 163,
    n_periods: int = 12,
    *,
    rho: float = 0.457,
    eta: float | None = 2.67,
    sigma2: float = 0.42**2,
    lag: float = 0.0,
    n_regressors: int = 2,
    flow_links: float = 3.9,
    structure: Literal["errors", "latent"] = "errors",
    sigma2_noise: float | None = None,
    rng: Seed = None,
) -> tuple[pd.DataFrame, list[SpatialWeights]]:
    """Simulate from :class:`~sm_spatial.CARRandomEffects`.

    The default size, rho, eta and sigma are those of Tani and Manuguerra (2013), IZA
    Discussion Paper 7292.

    Parameters
    ----------
    n_units, n_periods : int
    rho, sigma2 : float
    eta : float or None
        The weight of the second layer; None leaves that layer out.
    lag : float
        The coefficient of the lagged response. Unless it is 0, a period 0 is added to
        condition on.
    n_regressors : int
        Standard normal regressors ``x1``, ``x2``, ... The intercept and slopes are 1.
    flow_links : float
        The mean row sum of the second layer, whose links gather on a few hubs.
    structure : {"errors", "latent"}
    sigma2_noise : float, optional
        For the latent structure; by default a quarter of ``sigma2``.
    rng : int or Generator, optional

    Returns
    -------
    data : DataFrame
        ``unit``, ``time``, ``y``, the regressors, and the true CAR ``effect``.
    weights : list of SpatialWeights
        The contiguity of random points, and then the second layer.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, layers = sms.datasets.simulate_car(50, 4, rng=0)
    >>> len(data), len(layers)
    (200, 2)
    """
    n_units = check_int(n_units, "n_units", 4)
    dynamic = check_float(lag, "lag", -1, 1) != 0
    first = 0 if dynamic else 1
    length = check_int(n_periods, "n_periods", 1) + 1 - first
    latent = check_choice(structure, "structure", ("errors", "latent")) == "latent"
    check_float(rho, "rho", -1, 1)
    check_float(sigma2, "sigma2", 0)
    if sigma2_noise is not None and not latent:
        raise ValueError("sigma2_noise belongs to structure='latent'")
    noise = sigma2 / 4 if sigma2_noise is None else sigma2_noise
    check_float(noise, "sigma2_noise", 0, closed=True)
    generator = as_generator(rng)

    layers = [delaunay_links(generator.random((n_units, 2)))]
    combined = layers[0]
    if eta is not None:
        count = max(round(check_float(flow_links, "flow_links", 0) * n_units / 2), 1)
        pull = generator.lognormal(0, 1.2, n_units)
        ends = generator.choice(n_units, (2, count), p=pull / pull.sum())
        ends[1] = np.where(ends[0] == ends[1], (ends[1] + 1) % n_units, ends[1])
        layers.append(_links(ends[0], ends[1], n_units))
        combined = combined + check_float(eta, "eta", 0, closed=True) * layers[1]

    draws = [_draw(combined, rho, generator) for _ in range(1 if latent else length)]
    effect = np.sqrt(sigma2) * np.broadcast_to(draws, (length, n_units))
    x = generator.standard_normal(
        (check_int(n_regressors, "n_regressors"), *effect.shape)
    )
    y = 1 + x.sum(axis=0) + effect
    if latent:
        y += np.sqrt(noise) * generator.standard_normal(y.shape)
    y[0] += lag / (1 - lag)
    for t in range(1, length):
        y[t] += lag * y[t - 1]
    columns = {
        "unit": np.tile(np.arange(1, n_units + 1), (length, 1)),
        "time": np.tile(np.arange(length)[:, None] + first, n_units),
        "y": y,
        **{f"x{i}": column for i, column in enumerate(x, 1)},
        "effect": effect,
    }
    data = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()})
    return data, [SpatialWeights(layer, np.arange(1, n_units + 1)) for layer in layers]


def _links(source: np.ndarray, target: np.ndarray, size: int) -> sparse.csr_array:
    links = sparse.csr_array((np.ones(len(source)), (source, target)), (size, size))
    return sparse.csr_array(links + links.T)


def _draw(
    weights: sparse.csr_array, rho: float, rng: np.random.Generator
) -> FloatArray:
    """A draw with precision Q = D - rho W, as inv(Q) times a draw with covariance Q.

    Q is (1 - |rho|) D plus one rank-one term a link, so the latter needs no factor.
    """
    # Each link takes a random number, and some versions of SciPy leave a sum unsorted.
    links = sparse.triu(weights.sorted_indices(), format="coo")
    degree = weights.sum(axis=1)
    size = len(degree)
    shocks = np.sqrt(abs(rho) * links.data) * rng.standard_normal(links.nnz)
    total = np.sqrt((1 - abs(rho)) * degree) * rng.standard_normal(size)
    total += np.bincount(links.row, shocks, size)
    total -= np.sign(rho) * np.bincount(links.col, shocks, size)
    precision = sparse.diags_array(degree) - rho * weights
    draw, failed = cg(precision, total, rtol=1e-12, M=sparse.diags_array(1 / degree))
    if failed:
        raise ValueError(f"rho={rho} is too close to its limit to simulate from")
    return draw
