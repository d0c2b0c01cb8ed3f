"""The wild bootstrap of the pooled slopes' t ratios: our own, see docs/studies/cointegration.md.

A draw of ``wild.py`` rebuilds each unit's y from its fitted equation, which in levels is an
autoregression with the coefficients

    1 + ec + l_1,  l_2 - l_1,  ...,  -l_last,

where l are those of its own lagged changes. Initial values, orders, regressors and averages
stay. The likelihood is maximised again from ``theta``, and gives (theta* - theta) / bse*.
"""

from dataclasses import dataclass

import numpy as np

from sm_spatial.cointegration.core import wild
from sm_spatial.cointegration.core.pmg import Equation, Likelihood, purge
from sm_spatial.tools.parallel import Work
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

_MAXITER = 500
# A draw's climb ends within a thousandth of a standard error of its maximum.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class FittedUnit:
    """An equation, with its ec, the coefficients of its own lagged changes, and its shocks."""

    equation: Equation
    ec: float
    own_lags: FloatArray
    resid: FloatArray
    periods: IntArray

    def redrawn(self, pooled: BoolArray, signs: FloatArray) -> FloatArray:
        """:meth:`Equation.columns` with a rebuilt response, for each row of sign changes."""
        eq = self.equation
        order = len(self.own_lags)
        n = len(self.resid)
        ar = np.diff(np.r_[-1 - self.ec, self.own_lags, 0])
        moves = wild.propagate(signs[:, self.periods] * self.resid, ar)
        moves = np.pad(moves, ((0, 0), (order + 1, 0)))
        changes = np.diff(moves)
        columns = np.tile(eq.columns(pooled), (len(signs), 1, 1))
        columns[..., -1] += changes[:, order:]
        columns[..., -2] += moves[:, order:-1]
        # The response's lagged changes are the first of the short-run terms.
        first = (eq.uses & ~pooled).sum()
        for j in range(order):
            columns[..., first + j] += changes[:, order - 1 - j : order - 1 - j + n]
        return columns


def _draw_chunk(
    draws: int,
    rng: np.random.Generator,
    units: list[FittedUnit],
    pooled: BoolArray,
    theta: FloatArray,
) -> FloatArray:
    signs = wild.sign_changes(rng, draws, 1 + max(unit.periods[-1] for unit in units))
    equations = [unit.equation for unit in units]
    ratios = np.full((draws, len(theta)), np.nan)
    # An explosive unit can overflow; its draw then counts as a failed climb.
    with np.errstate(all="ignore"):
        purged = np.stack(
            [purge(u.redrawn(pooled, signs), len(theta)) for u in units], axis=1
        )
        for draw, r in enumerate(purged):
            if np.isfinite(r).all():
                likelihood = Likelihood(r, equations)
                found, _, converged = likelihood.climb(theta, _MAXITER, _TOLERANCE)
                if converged:
                    cov = np.linalg.inv(likelihood.derivatives(found)[1])
                    ratios[draw] = (found - theta) / np.sqrt(cov.diagonal())
    return ratios


def draw_ratios(
    units: list[FittedUnit],
    pooled: BoolArray,
    theta: FloatArray,
    reps: int,
    work: Work,
) -> FloatArray:
    """The t ratios about ``theta``, of the draws whose climb reached a maximum."""
    size = wild.chunk_size(sum(len(unit.resid) for unit in units), 100)
    chunks = work.chunks(
        _draw_chunk, reps, size, (units, pooled, theta), label="bootstrap"
    )
    ratios = np.concatenate(list(chunks))
    return ratios[np.isfinite(ratios).all(axis=1)]
