"""Find regressors that predict some counts perfectly, so that their slopes are infinite.

The likelihood has no maximum if some direction b has x'b <= 0 in every row without an event,
x'b >= 0 in every row of only successes, x'b = 0 in all others, and x'b != 0 somewhere (Albert
and Anderson 1984). A linear programme looks for b in the null space of the other rows.
"""

from typing import Any

import numpy as np
from scipy import linalg, optimize

from sm_spatial.linalg.dummies import as_dense, factor_design
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray


def separating_direction(
    exog: Any, empty: BoolArray, full: BoolArray
) -> tuple[BoolArray, BoolArray] | None:
    """The columns and the rows of a direction along which the likelihood only rises.

    It may lower the rows that are ``empty`` and raise those that are ``full``, and must
    leave all others alone.
    """
    inner = ~(empty | full)
    if inner.all() or not exog.shape[1]:
        return None
    basis, triangle, _ = factor_design(exog)
    sizes, axes = linalg.eigh(as_dense(basis[inner].T @ basis[inner]))
    axes = axes[:, sizes < 1e-13]
    if not axes.size:
        return None
    require_memory(24.0 * len(inner) * axes.shape[1], "the test for separation")
    signed = np.where(full, 1.0, -1.0)[~inner, None] * (basis[~inner] @ axes)
    signed *= np.sqrt(len(inner))
    # Most rows never bind, so they enter the programme only once they are violated.
    active = np.zeros(len(signed), dtype=bool)
    active[:: len(signed) // 500 + 1] = True
    while True:
        limits = {"A_ub": -signed[active], "b_ub": np.zeros(active.sum())}
        found = optimize.linprog(-signed.sum(axis=0), **limits, bounds=(-1, 1)).x
        if found is None:
            return None
        gains = signed @ found
        if gains.max() < 1e-6:
            return None
        violated = ~active & (gains < -1e-7)
        if not violated.any():
            break
        active[np.flatnonzero(violated)[np.argsort(gains[violated])[:500]]] = True
    rows = np.zeros(len(inner), dtype=bool)
    rows[~inner] = gains > 1e-6
    lengths = np.sqrt((exog * exog).sum(axis=0))
    shares = np.abs(np.linalg.solve(triangle, axes @ found)) * lengths
    return shares > 1e-6 * shares.max(), rows
