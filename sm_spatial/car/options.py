"""The options of a CAR model, and every rule between them that needs no data."""

from dataclasses import dataclass
from typing import Any

from sm_spatial.car import counts
from sm_spatial.car.core.fields import SCALED
from sm_spatial.tools.validation import check_bool, check_choice, check_int


@dataclass(frozen=True)
class Options:
    """What the caller chose.

    Attributes
    ----------
    car_type : str
        As given, or "independent" for a model without weights.
    sizes : dict
        Those of exposure, offset and trials that were given.
    """

    lags: int
    structure: str
    family: str
    car_type: str
    ar1: bool
    sizes: dict[str, Any]
    variance: Any

    @property
    def latent(self) -> bool:
        """Whether each region has one effect for all its rows."""
        return self.structure == "latent"

    def covariance_names(self, n_layers: int) -> list[str]:
        """The parameters after the slopes."""
        names = [] if self.car_type in SCALED else ["rho", *eta_names(n_layers)]
        if self.ar1:
            names.append("rho_time")
        if self.car_type == "bym2":
            names.append("phi")
        names.append("sigma2")
        if self.family == "negativebinomial":
            names.append("alpha")
        if self.family == "gaussian" and self.latent and self.variance is None:
            names.append("sigma2_noise")
        return names


def eta_names(n_layers: int) -> list[str]:
    """One name for each layer after the first."""
    return ["eta"] if n_layers == 2 else [f"eta{i}" for i in range(2, n_layers + 1)]


def read_options(
    has_weights: bool,
    *,
    lags: int,
    structure: str,
    family: Any,
    variance: Any,
    car_type: str,
    ar1: bool,
    **sizes: Any,
) -> Options:
    """Check each option, and refuse those that do not go together."""
    lags = check_int(lags, "lags")
    check_choice(structure, "structure", ("errors", "latent"))
    check_choice(car_type, "car_type", ("proper", "leroux", "intrinsic", "bym2"))
    family = counts.read_family(family)
    ar1 = check_bool(ar1, "ar1")
    sizes = counts.given_sizes(family, **sizes)
    if lags and family != "gaussian":
        raise ValueError(
            "lags is for a Gaussian response: a past count in a log link explodes; pass "
            "ar1=True, or put L(np.log1p(y)) into the formula"
        )
    if variance is not None:
        _check_variance(family, lags)
    if variance is not None and not has_weights:
        if car_type != "proper" or ar1:
            option = "ar1=True" if ar1 else f"car_type={car_type!r}"
            raise ValueError(
                f"{option} needs weights; leave it out for independent effects"
            )
        car_type = "independent"
    if ar1:
        _check_ar1(structure, car_type)
    return Options(lags, structure, family, car_type, ar1, sizes, variance)


def _check_variance(family: str, lags: int) -> None:
    if family != "gaussian":
        raise ValueError(
            "variance is for a Gaussian response; the variance of a count follows from "
            "its mean"
        )
    if lags:
        raise ValueError(
            "lags cannot go with variance, since a lagged response holds sampling error "
            "too; pass ar1=True"
        )


def _check_ar1(structure: str, car_type: str) -> None:
    if car_type in SCALED:
        raise ValueError(
            f"ar1=True needs car_type='proper' or 'leroux'; {car_type!r} effects are "
            "constant over time"
        )
    if structure == "latent":
        raise ValueError(
            "ar1=True needs structure='errors'; latent effects are constant over time"
        )
