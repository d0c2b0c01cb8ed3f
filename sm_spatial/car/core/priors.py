"""Priors, each with a map from the real line to its support."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import check_float, check_names, show


@dataclass(frozen=True)
class Prior:
    """A distribution on (low, high), with a finite ``low``.

    Without a ``distribution`` the coordinate is logistic: the value is uniform on a
    bounded support, and value / (1 + value) is uniform on (0, inf).
    """

    low: float
    high: float
    distribution: Any = None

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
        if self.distribution is not None:
            return _spell(self.distribution)
        if np.isinf(self.high):
            return f"{name} / (1 + {name}) uniform"
        return f"uniform on ({self.low:g}, {self.high:g})"


@dataclass(frozen=True)
class Priors:
    """The priors of theta by name, of the scale, and of the slopes; None is flat."""

    theta: dict[str, Prior]
    scale_name: str
    scale: Prior | None
    slopes: dict[str, Any]

    @property
    def inverse_gamma(self) -> tuple[float, float] | None:
        """The shape and scale of the scale's prior, if it is conjugate."""
        if self.scale is None:
            return 0.0, 0.0
        given = self.scale.distribution
        if given is None or given.dist.name != "invgamma" or self.scale.low != 0:
            return None
        values = dict(zip(("a", "loc", "scale"), given.args, strict=False)) | given.kwds
        return values["a"], values.get("scale", 1.0)

    def not_conjugate(self) -> list[str]:
        """The parameters whose prior stands in the way of integrating."""
        names = [name for name, prior in self.slopes.items() if prior is not None]
        return names + [self.scale_name] * (self.inverse_gamma is None)

    def describe(self) -> dict[str, str]:
        """Every prior in words."""
        name = self.scale_name
        return {
            **{k: "flat" if v is None else _spell(v) for k, v in self.slopes.items()},
            **{k: v.describe(k) for k, v in self.theta.items()},
            name: self.scale.describe(name) if self.scale else f"log({name}) flat",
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


def read_priors(given: Any, names: list[str], n_slopes: int, latent: bool) -> Priors:
    """Combine a user's priors with the defaults; ``names`` are the model's parameters."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise TypeError("priors must be a dict, such as {'rho': (0, 1)}")
    slopes, (*theta, scale) = names[:n_slopes], names[n_slopes:]
    if latent:
        theta[-1] = "variance_ratio"
        if "sigma2" in given or theta[-1] in slopes:
            raise ValueError(
                "in the latent model the prior of sigma2 is set through 'variance_ratio', "
                "which is sigma2 / sigma2_noise; no regressor may have that name"
            )
    check_names(list(given), "priors", [*theta, scale, *slopes])
    chosen = {}
    for name in [*theta, scale]:
        limits = (-1.0, 1.0) if name == "rho" else (0.0, np.inf)
        if name in given:
            chosen[name] = _bounded_prior(given[name], name, *limits)
        elif name != scale:
            chosen[name] = Prior(*limits)
    for name in set(slopes) & set(given):
        prior = given[name]
        if isinstance(prior, tuple | list) or np.isfinite(_support(prior, name)).any():
            raise ValueError(
                f"the prior of the slope {show(name)} must cover the real line, as "
                "scipy.stats.norm and scipy.stats.t do"
            )
    scale_prior = chosen.pop(scale, None)
    return Priors(
        chosen, scale, scale_prior, {name: given.get(name) for name in slopes}
    )
