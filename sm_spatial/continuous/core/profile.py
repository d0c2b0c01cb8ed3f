"""Profile-likelihood limits: hold one parameter as ``fixed`` does, and refit the rest.

A limit is where the root of the likelihood ratio, sqrt(2 (llf - held llf)), reaches c z,
for the normal quantile z (Venzon and Moolgavkar 1988). The widening c is 1, or for a robust
fit the robust standard error over the observed one, if that is larger. The widening is our
own choice; see docs/studies/continuous.md.
"""

from dataclasses import replace

import numpy as np

from sm_spatial.continuous.core.problem import Problem
from sm_spatial.continuous.core.search import End, Search, make_tables
from sm_spatial.continuous.core.system import System
from sm_spatial.continuous.core.table import FOR_PROFILES
from sm_spatial.tools.profile import profile_cutoff, profile_limit
from sm_spatial.tools.typing import FloatArray

# The accuracy of the root of the likelihood ratio at a limit.
_TOLERANCE = 1e-3
# A root this far from its critical value marks a jump of the profile, not a crossing.
_JUMP = 0.05
# This many of a parameter's own sizes away, the data are taken to set no limit.
_FAR = 50.0
_FAR_VARIANCE = 1e4
_MAXITER = 500
_ROUNDS = 5


class Profile:
    """The intervals of one fit.

    Parameters
    ----------
    params, llf
        The optimum.
    fixed : ndarray
        The values that every refit holds, with NaN for the rest.
    alpha : float
        The intervals cover ``1 - alpha``.

    Attributes
    ----------
    highest : float
        The highest log-likelihood that has been met.
    doubtful : set of int
        The parameters with a limit at which the ratio is not the critical one.
    """

    def __init__(
        self,
        problem: Problem,
        params: FloatArray,
        llf: float,
        fixed: FloatArray,
        alpha: float,
    ) -> None:
        self._problem = problem
        self._params = params
        self._fixed = fixed
        self._llf = self.highest = llf
        self.doubtful: set[int] = set()
        self._quantile = float(np.sqrt(-2 * profile_cutoff(0, alpha)))
        self._tables = make_tables(problem)
        self._defaults = problem.starts(None)
        # For the parameter in hand: its critical root, and at each value tried, the root
        # of the ratio and the fit.
        self._index = 0
        self._critical = self._quantile
        self._known: dict[float, tuple[float, End | None]] = {}

    def _refit(
        self, value: float, starts: list[System], inverse: FloatArray | None
    ) -> float:
        """Fit from the first admissible start, and keep the better of it and what is known."""
        problem = self._problem
        fixed = self._fixed.copy()
        fixed[self._index] = value
        fixed = problem.form.with_zero_covariances(fixed)
        search = Search(problem, fixed, self._tables, _MAXITER, tolerance=1e-7)
        root = np.inf
        begun = (search.admissible(start, FOR_PROFILES) for start in starts)
        end = next(filter(None, begun), None)
        if end:
            end = search.descend(
                end if inverse is None else replace(end, inverse=inverse), FOR_PROFILES
            )
            llf = problem.to_loglike(end.at.value)
            self.highest = max(self.highest, llf)
            root = np.sqrt(2 * max(self._llf - llf, 0))
        if value not in self._known or root < self._known[value][0]:
            self._known[value] = root, end
        return self._known[value][0]

    def _height(self, value: float) -> float:
        """Minus the root of the ratio: it is nearly straight, so secant steps are few."""
        if value not in self._known:
            estimate = self._params[self._index]
            ends = {v: end for v, (_, end) in self._known.items() if end}
            near = ends.get(min([estimate, *ends], key=lambda v: abs(v - value)))
            start = (
                near.system if near else self._problem.standardizer.system(self._params)
            )
            self._refit(value, [start, *self._defaults], near.inverse if near else None)
        root = min(self._known[value][0], 4 * self._critical)
        return -(self._critical if abs(root - self._critical) < _TOLERANCE else root)

    def _table_holds(self, end: End | None) -> bool:
        if not (end and end.table and self._tables):
            return True
        system = end.system
        self._problem.form.complete(system)
        return abs(self._tables.exact(system)[0] - end.at.value) < _TOLERANCE

    def _limit(self, end: float, step: float) -> float | None:
        estimate = inside = float(self._params[self._index])
        self._known = {estimate: (0.0, None)}
        limit = None
        for _ in range(_ROUNDS):
            limit = profile_limit(
                self._height, -self._critical, inside, end, step, 1e-4 * step
            )
            if limit is None:
                break
            # A warm start can stick on a boundary, which would cut the interval short.
            root = self._refit(limit, self._defaults, None)
            if root > self._critical - 2 * _TOLERANCE:
                # So can a path of warm starts that has strayed to a lower ridge.
                optimum = self._problem.standardizer.system(self._params)
                root = self._refit(limit, [optimum], None)
            if not self._table_holds(self._known[limit][1]):
                self._tables = None
                return self._limit(end, step)
            if root > self._critical - 2 * _TOLERANCE:
                break
            inside = limit
            distance = abs(limit - estimate)
            self._known = {
                v: fit
                for v, fit in self._known.items()
                if abs(v - estimate) <= distance
            }
        if limit is not None and abs(root - self._critical) > _JUMP:
            self.doubtful.add(self._index)
        return limit

    def interval(
        self, index: int, std_err: float, widening: float
    ) -> tuple[float, float]:
        """One parameter's limits.

        ``std_err``, which may be NaN, sizes the first step. ``widening`` multiplies the
        critical root.
        """
        self._critical = widening * self._quantile
        problem = self._problem
        self._index = index
        estimate = self._params[index]
        parameter = problem.form.parameters[index]
        unit = problem.standardizer.param_units[index]
        edges = (-np.inf, np.inf)
        far = _FAR
        if parameter.is_variance:
            edges = (0.0, np.inf)
            far = _FAR_VARIANCE
        elif parameter.kind == "rho":
            assert problem.spectrum is not None
            edges = problem.spectrum.bounds
            unit = problem.standardizer.scaling.rho_scale
        size = max(unit, abs(estimate))
        step = min(1.1 * self._quantile * std_err, size) if std_err > 0 else size / 20
        distance = far * np.fmax(size, std_err)
        limits = []
        for side, edge in zip((-1, 1), edges, strict=True):
            end = edge * (1 - 1e-6) if np.isfinite(edge) else estimate + side * distance
            limit = (
                self._limit(float(end), step) if side * (end - estimate) > 0 else None
            )
            limits.append(edge if limit is None else limit)
        return limits[0], limits[1]
