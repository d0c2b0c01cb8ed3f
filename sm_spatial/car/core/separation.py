"""Find regressors that predict some counts perfectly, so that their slopes are infinite."""

import numpy as np
from scipy import linalg, optimize

from sm_spatial.tools.typing import BoolArray, FloatArray


def separating_direction(
    exog: FloatArray, empty: BoolArray, full: BoolArray
) -> tuple[BoolArray, BoolArray] | None:
    """The columns and the rows of a direction along which the likelihood only rises.

    It may lower the rows that are ``empty`` and raise those that are ``full``, and must
    leave all others alone.
    """
    inner = ~(empty | full)
    if inner.all() or not exog.shape[1]:
        return None
    basis, triangle = np.linalg.qr(exog)
    sizes, axes = linalg.eigh(basis[inner].T @ basis[inner])
    if not (axes := axes[:, sizes < 1e-13]).size:
        return None
    signed = np.where(full, 1.0, -1.0)[~inner, None] * (basis[~inner] @ axes)
    signed *= np.sqrt(len(exog))
    # Most rows never bind, so they enter the programme only once they are violated.
    active = np.zeros(len(signed), dtype=bool)
    active[:: len(signed) // 500 + 1] = True
    while True:
        limits = {"A_ub": -signed[active], "b_ub": np.zeros(active.sum())}
        found = optimize.linprog(-signed.sum(axis=0), **limits, bounds=(-1, 1)).x
        if found is None or (gains := signed @ found).max() < 1e-6:
            return None
        if not (violated := ~active & (gains < -1e-7)).any():
            break
        active[np.flatnonzero(violated)[np.argsort(gains[violated])[:500]]] = True
    rows = np.zeros(len(exog), dtype=bool)
    rows[~inner] = gains > 1e-6
    shares = np.abs(np.linalg.solve(triangle, axes @ found)) * np.linalg.norm(
        exog, axis=0
    )
    return shares > 1e-6 * shares.max(), rows
