"""Priors, each with a map from the real line to its support.

A parameter is low + exp(c), or low + (high - low) expit(c), of its coordinate c, whose density
includes the Jacobian. A penalised-complexity prior is exponential in a distance d from the
simpler model (Simpson, Rue, Riebler, Martins and Sorbye 2017). For a variance d is its root,
and P(d > U) = p gives the rate -log(p) / U. For phi, d is that of ``core/fields.py``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, optimize, special, stats

from sm_spatial.car.core.fields import ScaledField
from sm_spatial.car.core.predictor import FieldModel
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import check_float, check_names, show

_VARIANCES = ("sigma2", "sigma2_noise", "alpha")


@dataclass(frozen=True)
class Prior:
    """A distribution on (low, high), with a finite ``low``.

    Without a ``distribution`` the coordinate is logistic: the value is uniform on a
    bounded support, and value / (1 + value) is uniform on (0, inf).
    """

    low: float
    high: float
    distribution: Any = None
    label: str = ""

    def value(self, coordinate: FloatArray) -> FloatArray:
        """The parameter at an unconstrained coordinate."""
        if np.isinf(self.high):
            return self.low + np.exp(np.minimum(coordinate, 200))
        return self.low + (self.high - self.low) * special.expit(coordinate)

    def coordinate(self, value: FloatArray) -> FloatArray:
        """Undo :meth:`value`; a value outside the support moves just inside it."""
        if np.isinf(self.high):
            return np.log(np.where(value > self.low, value - self.low, self.low + 1e-4))
        share = (value - self.low) / (self.high - self.low)
        return special.logit(np.clip(share, 1e-3, 1 - 1e-3))

    def log_density(self, coordinate: FloatArray) -> FloatArray:
        """The density of the coordinate, Jacobian included, up to a constant."""
        logistic = coordinate - 2 * np.logaddexp(0, coordinate)
        if self.distribution is None:
            return logistic
        jacobian = coordinate if np.isinf(self.high) else logistic
        with np.errstate(all="ignore"):
            density = self.distribution.logpdf(self.value(coordinate))
        return np.where(np.isfinite(density), density + jacobian, -np.inf)

    def describe(self, name: str) -> str:
        """The prior in words."""
        if self.label:
            return self.label
        if self.distribution is not None:
            return _spell(self.distribution)
        if np.isinf(self.high):
            return f"{name} / (1 + {name}) uniform"
        return f"uniform on ({self.low:g}, {self.high:g})"


class ComplexityPrior(Prior):
    """A penalised-complexity prior. Its ``distribution`` is the coordinate's log density."""

    def log_density(self, coordinate: FloatArray) -> FloatArray:
        """See :meth:`Prior.log_density`."""
        return self.distribution(coordinate)


def _mixing_prior(field: ScaledField, limit: float, share: float) -> ComplexityPrior:
    """An exponential in the distance from phi = 0, cut at phi = 1, with P(phi < limit) given."""
    logits = np.linspace(-9, 9, 33)
    whole = field.distance(1.0)
    parts = np.array([field.distance(phi) for phi in special.expit(logits)])
    if not (parts[0] > 0 and (np.diff(np.r_[parts, whole]) > 0).all()):
        raise ValueError(
            "on this map phi hardly changes the field, so it has no penalised-complexity "
            "prior; leave phi its uniform prior"
        )
    # From logit to logit the distance is nearly straight, and is continued so.
    spline = interpolate.CubicSpline(logits, special.logit(parts / whole))
    part = field.distance(limit) / whole

    def below(rate: float) -> float:
        size = abs(rate)
        ratio = part * special.exprel(-size * part) / special.exprel(-size)
        return ratio * np.exp(min(rate, 0) * (1 - part)) - share

    rate = optimize.brentq(below, -1e12, 1e12, maxiter=500)

    def log_density(coordinate: FloatArray) -> FloatArray:
        inside = coordinate.clip(logits[0], logits[-1])
        slope = spline(inside, 1)
        odds = spline(inside) + slope * (coordinate - inside)
        jacobian = np.log(slope) + odds - 2 * np.logaddexp(0, odds)
        return jacobian - rate * special.expit(odds)

    label = f"penalised complexity, P(phi < {limit:g}) = {share:g}"
    return ComplexityPrior(0, 1, log_density, label)


def _root_prior(name: str, limit: float, share: float) -> Prior:
    """The penalised-complexity prior of a variance: its root is exponential."""
    rate = -np.log(share) / limit

    def log_density(coordinate: FloatArray) -> FloatArray:
        return coordinate / 2 - rate * np.exp(np.minimum(coordinate, 200) / 2)

    label = f"penalised complexity, P(sqrt({name}) > {limit:.4g}) = {share:g}"
    return ComplexityPrior(0, np.inf, log_density, label)


@dataclass(frozen=True)
class Priors:
    """The priors of theta by name, of the scale, and of the slopes; None is flat.

    Under quadrature the variances are in ``theta``, and there is no scale. ``given``
    names those that the user chose.
    """

    theta: dict[str, Prior]
    scale_name: str
    scale: Prior | None
    slopes: dict[str, Any]
    given: tuple[str, ...] = ()

    @property
    def inverse_gamma(self) -> tuple[float, float] | None:
        """The shape and scale of the scale's prior, if it is conjugate."""
        if self.scale is None:
            return 0.0, 0.0
        given = self.scale.distribution
        if (
            self.scale.low != 0
            or not hasattr(given, "dist")
            or given.dist.name != "invgamma"
        ):
            return None
        values = dict(zip(("a", "loc", "scale"), given.args, strict=False)) | given.kwds
        return values["a"], values.get("scale", 1.0)

    def not_conjugate(self) -> list[str]:
        """The parameters whose prior stands in the way of integrating."""
        names = [name for name, prior in self.slopes.items() if prior is not None]
        if self.inverse_gamma is None:
            names.append(self.scale_name)
        return names

    def describe(self) -> dict[str, str]:
        """Every prior in words."""
        name = self.scale_name
        scale = self.scale.describe(name) if self.scale else f"log({name}) flat"
        return {
            **{k: "flat" if v is None else _spell(v) for k, v in self.slopes.items()},
            **{k: v.describe(k) for k, v in self.theta.items()},
            **({name: scale} if name else {}),
        }


def _spell(distribution: Any) -> str:
    parts = [f"{value:g}" for value in distribution.args]
    parts += [f"{name}={value:g}" for name, value in distribution.kwds.items()]
    return f"{distribution.dist.name}({', '.join(parts)})"


def _support(given: Any, name: str) -> tuple[float, float]:
    if not isinstance(getattr(given, "dist", None), stats.rv_continuous):
        raise TypeError(
            f"the prior of {show(name)} must be a frozen continuous distribution such as "
            f"scipy.stats.norm(0, 1), or (low, high) for a uniform; got {given!r}"
        )
    low, high = given.support()
    if np.ndim(low) or not low < high:
        raise ValueError(f"the prior of {show(name)} needs valid scalar arguments")
    return float(low), float(high)


def _bounded_prior(given: Any, name: str, least: float, most: float) -> Prior:
    if isinstance(given, tuple | list) and len(given) == 2:
        low, high = (check_float(v, f"a limit of the prior of {name}") for v in given)
        prior = Prior(low, high)
    else:
        prior = Prior(*_support(given, name), given)
    if not least <= prior.low < prior.high <= most + 1e-12:
        raise ValueError(
            f"the prior of {show(name)} must lie within ({least:g}, {most:g}), but spans "
            f"({prior.low:g}, {prior.high:g}); truncate it, as scipy.stats.truncnorm does"
        )
    return prior


def _read(given: Any, name: str, kind: str, field: ScaledField | None = None) -> Prior:
    """One prior; ``given`` is None for the default of a parameter that is no variance."""
    least = -1.0 if name == "rho_time" or (name == "rho" and kind == "proper") else 0.0
    most = 1.0 if name in ("rho", "rho_time", "phi") else np.inf
    if given is None:
        return Prior(least, most)
    if not (isinstance(given, tuple | list) and given and isinstance(given[0], str)):
        return _bounded_prior(given, name, least, most)
    if given[0] != "pc" or len(given) != 3 or name not in (*_VARIANCES, "phi"):
        raise ValueError(
            "a penalised-complexity prior is ('pc', U, p), for sigma2, sigma2_noise, alpha "
            f"or phi; got {given!r} for {show(name)}"
        )
    limit = check_float(given[1], f"U in the prior of {name}", 0, most)
    share = check_float(given[2], f"p in the prior of {name}", 0, 1)
    if field is None:
        return _root_prior(name, limit, share)
    return _mixing_prior(field, limit, share)


def _as_mapping(given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError("priors must be a dict, such as {'rho': (0, 1)}")
    return given or {}


def _slope_priors(given: Mapping[str, Any], slopes: list[str]) -> dict[str, Any]:
    for name in set(slopes) & set(given):
        prior = given[name]
        if isinstance(prior, tuple | list) or np.isfinite(_support(prior, name)).any():
            raise ValueError(
                f"the prior of the slope {show(name)} must cover the real line, as "
                "scipy.stats.norm and scipy.stats.t do"
            )
    return {name: given.get(name) for name in slopes}


def read_priors(
    given: Any, names: list[str], n_slopes: int, latent: bool, kind: str = "proper"
) -> Priors:
    """A user's priors and the chains' defaults; ``names`` are the model's parameters."""
    given = _as_mapping(given)
    slopes = names[:n_slopes]
    *theta, scale = names[n_slopes:]
    if latent:
        theta[-1] = "variance_ratio"
        if "sigma2" in given or theta[-1] in slopes:
            raise ValueError(
                "in the latent model the prior of sigma2 is set through 'variance_ratio', "
                "which is sigma2 / sigma2_noise; no regressor may have that name"
            )
    check_names(list(given), "priors", [*theta, scale, *slopes])
    return Priors(
        {name: _read(given.get(name), name, kind) for name in theta},
        scale,
        _read(given[scale], scale, kind) if given.get(scale) is not None else None,
        _slope_priors(given, slopes),
    )


def read_field_priors(given: Any, names: list[str], model: FieldModel) -> Priors:
    """A user's priors and quadrature's defaults, which shrink each variance towards 0."""
    given = _as_mapping(given)
    field = model.field
    chosen = {}
    check_names(
        list(given), "priors", names[model.n_slopes :] + names[: model.n_slopes]
    )
    for name in names[model.n_slopes :]:
        prior = given.get(name)
        if prior is None and name in _VARIANCES:
            limit = 3 * model.family.endog.std(ddof=1) if model.gaussian else 1.0
            if name == "sigma2" and field.kind == "proper":
                limit *= np.sqrt(field.space.degrees[0].mean())
            prior = ("pc", limit, 0.01)
        chosen[name] = _read(
            prior, name, field.kind, field.scaled if name == "phi" else None
        )
    slopes = _slope_priors(given, names[: model.n_slopes])
    named = tuple(name for name, prior in given.items() if prior is not None)
    return Priors(chosen, "", None, slopes, named)
