"""Profile-likelihood intervals: the search for their ends, and their table.

A model supplies ``profile``: the highest log-likelihood with one coordinate held. The
interval holds the values at which twice its fall from the maximum is below the chi-squared
quantile on one degree of freedom (Wilks 1938).
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import optimize, special

from sm_spatial.tools.validation import check_alpha


def profile_cutoff(llf: float, alpha: float) -> float:
    """The log-likelihood at the ends of an interval that covers ``1 - alpha``."""
    return float(llf - special.chdtri(1, check_alpha(alpha)) / 2)


def profile_limit(
    profile: Callable[[float], float],
    cutoff: float,
    start: float,
    end: float,
    step: float = 0.1,
    tolerance: float = 1e-8,
) -> float | None:
    """Where ``profile`` first falls to ``cutoff`` between ``start`` and a finite ``end``.

    The search walks from the estimate ``start`` in steps that double from ``step``, and
    then finds the crossing within ``tolerance``. ``profile`` may be -inf where the model
    does not exist. None means that the data set no limit on this side.
    """

    def excess(coordinate: float) -> float:
        return max(profile(coordinate) - cutoff, -1e3)

    inside = start
    while inside != end:
        near = abs(end - inside) <= step
        trial = end if near else inside + float(np.copysign(step, end - inside))
        if excess(trial) < 0:
            return float(optimize.brentq(excess, inside, trial, xtol=tolerance))
        inside = trial
        step = 2 * step
    return None


def profile_frame(limits: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """Each parameter's limits in columns 0 and 1, as ``conf_int`` gives them."""
    return pd.DataFrame(list(limits.values()), list(limits), range(2), dtype=float)
