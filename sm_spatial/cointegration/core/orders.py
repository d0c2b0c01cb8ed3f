"""A unit's ARDL orders: the terms that they bring, and their choice by AIC or BIC.

With orders p for y and q_k for regressor k, the error-correction form has y[t-1] if p > 0,
the changes of y at lags 1 to p - 1, and those of regressor k at lags 0 to q_k - 1. As in
Pesaran, Shin and Smith (1999), each unit chooses its own. All candidates have the same n rows:

    score = n log(RSS) + c (p + sum_k q_k),    c = 2 for AIC and log(n) for BIC.

A variable's lags are nested, so one Gaussian elimination of the cross-products gives the RSS
at each of its orders; the next variable's lags are then eliminated from each of those.
"""

from functools import reduce
from typing import Any

import numpy as np

from sm_spatial.cointegration.core.pmg import Equation
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

# Cross-products are swept in pieces of about so many cells, which stay in the cache.
_PIECE = 2**19


def short_run_terms(max_orders: IntArray) -> list[tuple[int, int]]:
    """The (variable, lag) of each difference; variable 0 is the response."""
    return [
        (variable, lag)
        for variable, order in enumerate(max_orders.tolist())
        for lag in range(1 if variable == 0 else 0, order)
    ]


def terms_kept(terms: list[tuple[int, int]], orders: IntArray, fixed: int) -> BoolArray:
    """Which differences an ARDL model of these orders has, and then ``fixed`` Trues."""
    return np.array([lag < orders[v] for v, lag in terms] + [True] * fixed, dtype=bool)


def _nested_rss(gram: FloatArray, limits: list[int]) -> FloatArray:
    """The RSS for every choice of leading columns from each block, which it overwrites.

    ``gram`` is (columns, columns, models): blocks of ``limits`` columns, then the response.
    The result has an axis for each block, the last block's first, and then the models.
    """
    if not limits:
        return gram[0, 0]
    if gram.size > _PIECE and gram.shape[2] > 1:
        halves = np.array_split(gram, 2, axis=2)
        return np.concatenate([_nested_rss(half, limits) for half in halves], axis=-1)
    rest = len(gram) - limits[0]
    after = np.empty((rest, rest, limits[0] + 1, gram.shape[2]))
    for order in range(limits[0] + 1):
        if order:
            # Only the lower triangle is kept up to date.
            ratios = gram[1:, 0] / gram[0, 0]
            for i in range(1, len(gram)):
                gram[i, 1 : i + 1] -= gram[i, 0] * ratios[:i]
            gram = gram[1:, 1:]
        after[:, :, order] = gram[-rest:, -rest:]
    rss = _nested_rss(after.reshape(rest, rest, -1), limits[1:])
    return rss.reshape(*rss.shape[:-1], *after.shape[2:])


def select_orders(full: Equation, max_orders: IntArray, criterion: str) -> IntArray:
    """The ARDL orders with the lowest AIC or BIC, all fitted on the same rows."""
    n = len(full.dy)
    n_changes = len(short_run_terms(max_orders))
    limits = (max_orders * np.append(True, full.uses)).tolist()
    always = np.hstack([full.x[:, full.uses], full.w[:, n_changes:]])
    lags = [full.w[:, np.flatnonzero(full.kept[:n_changes])]]
    if limits[0] > 0:
        lags.insert(0, full.y_lag[:, None])
    # The last block of the triangle has the cross-products given the terms always present.
    r: Any = np.linalg.qr(
        np.column_stack([always, *lags, full.dy + full.y_lag]), mode="r"
    )
    r = r[always.shape[1] :, always.shape[1] :]
    r /= np.linalg.norm(r, axis=0)
    rss = np.maximum(_nested_rss((r.T @ r)[..., None], limits).T.ravel(), 1e-300)
    sizes = reduce(np.add.outer, [np.arange(limit + 1) for limit in limits])
    scores = n * np.log(rss) + (2 if criterion == "aic" else np.log(n)) * sizes.ravel()
    return np.array(np.unravel_index(scores.argmin(), sizes.shape))
