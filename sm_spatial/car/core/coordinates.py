"""The coordinates in which Laplace's likelihood is maximised.

    rho, rho_time, phi = low + (high - low) cos(a)^2,      eta = unit tan(a)^2,
    sigma2 = (unit b)^2,      dispersion = least + (unit b)^2.

Each end of a range is then an ordinary stationary point, at an angle a of 0 or a right angle,
or at b = 0. So an unconstrained search can reach it. For BYM2, s = sigma cos(a) and
t = sigma sin(a). The parametrisation is our own; docs/studies/car.md has its estimates.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sm_spatial.car.core.laplace import Laplace
from sm_spatial.car.core.maximum import LARGEST_RATIO, RHO_GAP
from sm_spatial.car.core.predictor import FieldModel, Hyper
from sm_spatial.tools.typing import FloatArray

RIGHT_ANGLE = np.pi / 2
# rho_time stops this far from 1 and -1.
TIME_GAP = 1e-6


class Coordinates:
    """A point has the angles, then sigma's b at the place ``sigma``, then any dispersion's.

    The units make the search independent of the scale of weights and response.
    """

    def __init__(self, model: FieldModel) -> None:
        self.model = model
        self.kinds = model.kinds
        field = model.field
        self.size = len(self.kinds)
        self.sigma = self.kinds.index("sigma2")
        self.etas = [i for i, kind in enumerate(self.kinds) if kind == "eta"]
        self.ranges = {
            "rho": (0.0 if field.kind == "leroux" else RHO_GAP - 1, 1 - RHO_GAP),
            "rho_time": (TIME_GAP - 1, 1 - TIME_GAP),
            "phi": (0.0, 1.0),
        }
        self._degree = field.space.degrees[0].mean()

    def _read(self, points: Any) -> tuple[Any, Any]:
        """The parameters and sigma with its sign, at one point a row; complex ones too."""
        model = self.model
        values = points**2
        ratios = 0
        for i, kind in enumerate(self.kinds[: self.sigma]):
            share = np.cos(points[:, i]) ** 2
            if kind == "eta":
                ratio = np.sin(points[:, i]) ** 2 / (share + 1 / LARGEST_RATIO)
                values[:, i] = ratio * model.field.space.eta_units[i - 1]
                ratios = ratios + ratio
            else:
                low, high = self.ranges[kind]
                values[:, i] = low + (high - low) * share
        sigma = points[:, self.sigma] * model.unit
        if model.field.kind == "proper":
            sigma = sigma * np.sqrt(self._degree * (1 + ratios))
        values[:, self.sigma] = sigma**2
        if model.family.dispersion_name:
            values[:, -1] = values[:, -1] * model.unit**2 + model.least_dispersion
        return values, sigma

    def _with_jacobian(
        self, function: Callable[[Any], Any], point: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        # A complex step differentiates these elementary functions exactly.
        values = function(point + 1e-30j * np.eye(self.size))
        return values[0].real, values.imag.T * 1e30

    def params(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The parameters after the slopes, and their Jacobian."""
        values, jacobian = self._with_jacobian(lambda p: self._read(p)[0], point)
        values[: self.sigma][np.abs(values[: self.sigma]) < 1e-15] = 0
        values[(point == 0) & (np.arange(self.size) >= self.sigma)] = 0
        return values, jacobian

    def hyper(self, point: FloatArray) -> tuple[Hyper, FloatArray]:
        """The point for the likelihood, and the Jacobian of what it differentiates by."""
        field = self.model.field

        def natural(points: Any) -> Any:
            values, sigma = self._read(points)
            angle = points[:, 0] if field.kind == "bym2" else 0
            loadings = sigma * np.cos(angle), sigma * np.sin(angle)
            return np.column_stack(
                [values[:, : field.n_theta], *loadings, values[:, -1]]
            )

        values, jacobian = self._with_jacobian(natural, point)
        return Hyper(field.at(values[:-3]), *values[-3:]), jacobian

    def of(self, index: int, value: float) -> float:
        """The coordinate of a value; for sigma2, only where there is no eta."""
        kind = self.kinds[index]
        if kind == "eta":
            ratio = value / self.model.field.space.eta_units[index - 1]
            return float(np.arctan(np.sqrt(ratio)))
        if kind in self.ranges:
            low, high = self.ranges[kind]
            return float(
                np.arccos(np.sqrt(np.clip((value - low) / (high - low), 0, 1)))
            )
        proper = kind == "sigma2" and self.model.field.kind == "proper"
        return float(np.sqrt(value / (self._degree if proper else 1)) / self.model.unit)

    def folded(self, point: FloatArray) -> FloatArray:
        """The equivalent point with angles in the first quadrant and positive roots."""
        angles = np.abs((point[: self.sigma] + RIGHT_ANGLE) % np.pi - RIGHT_ANGLE)
        return np.r_[angles, np.abs(point[self.sigma : self.size]), point[self.size :]]

    def start(self, laplace: Laplace) -> FloatArray:
        """Moderate dependence, and the variance that the regression's residuals suggest."""
        angles = {"rho": 0.5, "eta": 0.6, "rho_time": 0.6, "phi": 0.75, "alpha": 0.2}
        point = np.array([angles.get(kind, 0.7) for kind in self.kinds])
        if not self.model.gaussian:
            hyper = replace(self.hyper(point)[0], s=0.0, t=0.0)
            mode = laplace.mode(hyper)
            rows = self.model.family.derivatives(mode.e, hyper.dispersion)
            g, w = map(mode.system.totals, rows[:2])
            point[self.sigma] = np.sqrt(
                np.log1p(max((g @ g - w.sum()) / (w @ w), 0.02))
            )
        return point
