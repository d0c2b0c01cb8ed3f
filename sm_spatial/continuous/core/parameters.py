"""Parameter names, their places in the system, and the standardised scale.

All numerics see responses and inputs with mean 0 and SD 1, and a mean interval of 1. The
symbols are those of ``system``. If x = c + D x* and u = m + E u*, and h is that interval,
then A* = h inv(D) A D, B* = h inv(D) B E, and the intercept is h inv(D) (b + A c + B m).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.system import StationaryStart, System
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray

# The variance of a start that is conditioned away, in units of the series' own.
DIFFUSE_VARIANCE = 1e5
_VARIANCES = ("diffusion", "initial_cov", "random_cov", "error_var")


@dataclass(frozen=True)
class Parameter:
    """A named cell of the system, and the cell and name across the diagonal."""

    kind: str
    name: str
    place: int
    alias: str
    mirror: int

    @property
    def is_variance(self) -> bool:
        """Whether zero is the edge of its range."""
        return self.kind in _VARIANCES and self.place == self.mirror


@saveable("ct_specification")
@dataclass(frozen=True, eq=False)
class Form:
    """Which parameters the model has.

    Attributes
    ----------
    variables, states, inputs : list of str
    state_of : list of int
        The state that each variable measures.
    markers : list of int
        For each state, the variable with loading 1 and offset 0.
    noisy, random, initial_inputs : list of int
        The variables with measurement error, the states with a random intercept, and
        the inputs that shift the initial mean.
    initial : {"free", "stationary", "conditional"}
        The last is a single series' free start.
    has_intercept, has_rho : bool
    time_effects : bool
        Whether each wave and variable has a free mean, in place of the intercepts, the
        initial means and the offsets.
    """

    variables: list[str]
    states: list[str]
    inputs: list[str]
    state_of: list[int]
    markers: list[int]
    noisy: list[int]
    random: list[int]
    initial_inputs: list[int]
    initial: Literal["free", "stationary", "conditional"]
    has_intercept: bool
    has_rho: bool
    time_effects: bool = False

    @property
    def n(self) -> int:
        """The number of states, without the random intercepts."""
        return len(self.states)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the system."""
        return self.n + len(self.random), 1 + len(self.inputs), len(self.variables)

    @cached_property
    def cells(self) -> System:
        """A system whose every entry is its own place in the vector."""
        return System(self.shape, np.arange(System(self.shape).values.size))  # type: ignore[arg-type]

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Every parameter, in the order of ``params``."""
        return list(self._list())

    def _list(self) -> Iterator[Parameter]:
        cells = self.cells
        n = self.n
        states = list(enumerate(self.states))
        inputs = list(enumerate(self.inputs, 1))
        random = [(n + i, self.states[s]) for i, s in enumerate(self.random)]

        def single(kind: str, place: float, *labels: str) -> Parameter:
            name = ".".join([kind, *labels])
            return Parameter(kind, name, int(place), name, int(place))

        def symmetric(
            kind: str, matrix: FloatArray, labels: list[tuple[int, str]]
        ) -> Iterator[Parameter]:
            for count, (i, a) in enumerate(labels):
                for j, b in labels[count:]:
                    name = f"{kind}.{a}.{b}"
                    alias = f"{kind}.{b}.{a}"
                    yield Parameter(
                        kind, name, int(matrix[i, j]), alias, int(matrix[j, i])
                    )

        for i, a in states:
            yield from (single("drift", cells.drift[i, j], a, b) for j, b in states)
        if self.has_intercept:
            yield from (single("intercept", cells.effects[i, 0], a) for i, a in states)
        for i, a in states:
            yield from (single("input", cells.effects[i, j], a, u) for j, u in inputs)
        yield from symmetric("diffusion", cells.diffusion, states)
        if self.initial != "stationary" and not self.time_effects:
            for i, a in states:
                yield single("initial_mean", cells.initial_effects[i, 0], a)
        if self.initial == "free":
            for i, a in states:
                for j in self.initial_inputs:
                    place = cells.initial_effects[i, 1 + j]
                    yield single("initial_input", place, a, self.inputs[j])
            yield from symmetric("initial_cov", cells.initial_cov, states)
        yield from symmetric("random_cov", cells.initial_cov, random)
        for i, a in random if self.initial == "free" else ():
            for j, b in states:
                name = f"random_initial_cov.{a}.{b}"
                place, mirror = map(int, cells.initial_cov[[i, j], [j, i]])
                yield Parameter("random_initial_cov", name, place, name, mirror)
        for j, y in enumerate(self.variables):
            if j not in self.markers:
                yield single("loading", cells.loadings[j, self.state_of[j]], y)
                if not self.time_effects:
                    yield single("offset", cells.offsets[j], y)
        for j in self.noisy:
            yield single("error_var", cells.error_var[j], self.variables[j])
        if self.has_rho:
            yield single("rho", cells.values[-1])

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names."""
        return [parameter.name for parameter in self.parameters]

    @cached_property
    def places(self) -> IntArray:
        """The parameters' places in the system's vector."""
        return np.array([parameter.place for parameter in self.parameters])

    @cached_property
    def mirrors(self) -> IntArray:
        """The places across the diagonal for covariances, else the same places."""
        return np.array([parameter.mirror for parameter in self.parameters])

    def system(self, params: FloatArray) -> System:
        """Set the parameters among the entries that the model's form fixes."""
        system = System(self.shape)
        n = self.n
        system.drift[self.random, range(n, self.shape[0])] = 1
        system.loadings[self.markers, range(n)] = 1
        if self.initial == "conditional":
            system.initial_cov[range(n), range(n)] = DIFFUSE_VARIANCE
        system.values[self.places] = system.values[self.mirrors] = params
        return system

    def with_zero_covariances(self, fixed: FloatArray) -> FloatArray:
        """Fixed values, where a variance of zero has taken its free covariances with it."""
        system = self.system(fixed)
        for cov in (system.diffusion, system.initial_cov):
            zero = cov.diagonal() == 0
            cov[np.isnan(cov) & (zero | zero[:, None])] = 0
        return system.values[self.places]

    def complete(self, system: System) -> StationaryStart | None:
        """Fill in a stationary start, if the model has one."""
        return StationaryStart(system, self.n) if self.initial == "stationary" else None


@saveable("ct_scaling")
@dataclass(frozen=True, eq=False)
class Scaling:
    """The origins and units in which all numerics work."""

    endog_center: FloatArray
    endog_scale: FloatArray
    exog_center: FloatArray
    exog_scale: FloatArray
    time_origin: float
    time_scale: float
    rho_scale: float

    @classmethod
    def of(
        cls,
        data: Observations,
        rho_scale: float,
        time_effects: bool,
        groups: IntArray | None,
    ) -> "Scaling":
        """Means and standard deviations, the first time and the mean interval.

        Under period effects the states are deviations, which have no level to remove.
        """
        gaps = np.diff(data.time)[~data.is_first[1:]]
        endog = data.endog
        if time_effects:
            endog = endog - data.wave_means(endog, groups)
        endog_scale = np.nanstd(endog, axis=0)
        exog_scale = np.nanstd(data.exog, axis=0)
        return cls(
            np.zeros(len(endog_scale)) if time_effects else np.nanmean(endog, axis=0),
            np.where(endog_scale > 0, endog_scale, 1.0),
            np.r_[0.0, np.nanmean(data.exog[:, 1:], axis=0)],
            np.where(exog_scale > 0, exog_scale, 1.0),
            float(data.time.min()),
            float(gaps.mean()) if gaps.size else 1.0,
            rho_scale,
        )

    def time(self, times: FloatArray) -> FloatArray:
        """Standardise times."""
        return (times - self.time_origin) / self.time_scale

    def exog(self, exog: FloatArray) -> FloatArray:
        """Standardise inputs, which follow a constant."""
        return (exog - self.exog_center) / self.exog_scale

    def in_data_units(self, responses: FloatArray) -> FloatArray:
        """Undo the standardisation of responses."""
        return self.endog_center + self.endog_scale * responses

    def apply(self, data: Observations) -> Observations:
        """Standardise rows."""
        endog = (data.endog - self.endog_center) / self.endog_scale
        return Observations(
            data.unit, self.time(data.time), endog, self.exog(data.exog)
        )


class Standardizer:
    """The affine map between parameters in the data's units and the standardised system.

    Rescaling multiplies each parameter by a constant. Centring then shifts the
    intercepts, the initial means and the offsets by a linear function of the rest.
    """

    def __init__(self, form: Form, scaling: Scaling) -> None:
        self.form = form
        self.scaling = scaling
        own = scaling.endog_scale[form.markers]
        per_time = 1 / scaling.time_scale
        self.state_scale = states = np.r_[own, own[form.random] * per_time]
        self.state_center = np.r_[
            scaling.endog_center[form.markers], np.zeros(len(form.random))
        ]
        units = System(form.shape)
        units.drift[:] = np.outer(states, per_time / states)
        units.initial_effects[:] = np.outer(states, 1 / scaling.exog_scale)
        units.effects[:] = units.initial_effects * per_time
        units.initial_cov[:] = np.outer(states, states)
        units.diffusion[:] = units.initial_cov * per_time
        units.loadings[:] = np.outer(scaling.endog_scale, 1 / states)
        units.offsets[:] = scaling.endog_scale
        units.error_var[:] = scaling.endog_scale**2
        self.units = units
        # rho itself stays as it is, since the weights are used as given.
        units.values[-1] = 1
        self.param_units = units.values[form.places]

        size = len(units.values)
        cells = form.cells
        x = self.state_center / states
        u = scaling.exog_center / scaling.exog_scale
        self.shift = np.zeros((size, size))
        for level, slopes, center in (
            (cells.effects[:, 0], cells.drift, x),
            (cells.effects[:, 0], cells.effects, u),
            (cells.initial_effects[:, 0], cells.initial_effects, u),
            (cells.offsets, cells.loadings, x),
        ):
            self.shift[level[:, None], slopes] = center  # type: ignore[index]
        constant = System(form.shape)
        constant.initial_effects[:, 0] = -x
        constant.offsets[:] = -scaling.endog_center / scaling.endog_scale
        self.constant = constant.values

    def system(self, params: FloatArray) -> System:
        """The standardised system, without a stationary start filled in."""
        system = self.form.system(params / self.param_units)
        system.values += self.shift @ system.values + self.constant
        return system

    def completed(self, params: FloatArray) -> System:
        """The standardised system, with any stationary start."""
        system = self.system(params)
        self.form.complete(system)
        return system

    def uncentered(self, system: System) -> System:
        """A standardised system, back in the data's units."""
        values = system.values - self.shift @ system.values - self.constant
        return System(system.shape, values * self.units.values)

    def params(self, system: System) -> FloatArray:
        """The parameters of a standardised system, in the data's units."""
        return self.uncentered(system).values[self.form.places]

    def score(self, gradient: System) -> FloatArray:
        """A derivative by the standardised system, as one by the parameters."""
        form = self.form
        slopes = gradient.values + gradient.values @ self.shift
        across = np.where(form.mirrors == form.places, 0, slopes[form.mirrors])
        return (slopes[form.places] + across) / self.param_units
