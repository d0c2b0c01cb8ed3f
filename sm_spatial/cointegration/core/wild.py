"""The wild bootstrap: one fair sign a period, for all units, keeps their dependence.

A draw replaces each residual e[i, t] by s[t] e[i, t], so it adds (s[t] - 1) e[i, t]. The
equations are linear, so a response with the autoregression ``ar`` moves by

    m[t] = ar[0] m[t-1] + ar[1] m[t-2] + ... + (s[t] - 1) e[i, t],

and nothing else need be rebuilt. Its use here is our own; see docs/studies/cointegration.md.
"""

import numpy as np
from scipy.signal import lfilter

from sm_spatial.tools.typing import FloatArray

# Observations rebuilt in one chunk: about a tenth of a second.
_CHUNK_CELLS = 1_000_000


def chunk_size(n_rows: int, most: int) -> int:
    """The draws in a chunk, for a panel with so many rows."""
    return int(np.clip(_CHUNK_CELLS // n_rows, 16, most))


def sign_changes(rng: np.random.Generator, draws: int, periods: int) -> FloatArray:
    """What a draw adds to a residual of 1: nothing, or -2."""
    return -2.0 * rng.integers(2, size=(draws, periods))


def propagate(changes: FloatArray, ar: FloatArray) -> FloatArray:
    """How a series moves when its shocks do, with its initial values held.

    ``ar`` are the coefficients of its own lags. Time is the last axis.
    """
    return lfilter([1.0], np.r_[1, -ar], changes) if len(ar) else changes
