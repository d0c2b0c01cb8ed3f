"""Which options go together."""

from typing import Any

from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.errors import ErrorKind
from sm_spatial.tools.validation import check_bool, check_choice


def error_kind(
    errors: ErrorKind | None, weights: Any, error_weights: Any, system: bool
) -> ErrorKind:
    """The errors' process, which by default is a moving average if there are weights."""
    spatial = weights is not None or error_weights is not None
    kind = check_choice(errors, "errors", (None, "sma", "sar", "iid")) or (
        "sma" if spatial else "iid"
    )
    if kind != "iid" and not spatial:
        raise ValueError(f"errors={kind!r} needs weights or error_weights")
    if kind == "iid" and error_weights is not None:
        raise ValueError("error_weights has no use with errors='iid'")
    if kind != "iid" and system:
        raise ValueError(
            f"system GMM is not derived for errors={kind!r}; pass errors='iid' or system=False"
        )
    return kind


def check_moments(
    moments: str, terms: LagTerms, linear_options: dict[str, bool]
) -> bool:
    """Whether the moments are quadratic; ``linear_options`` marks those that are set."""
    if check_choice(moments, "moments", ("linear", "quadratic")) == "linear":
        return False
    if not terms.spatial:
        raise ValueError("moments='quadratic' needs weights and spatial_lag=True")
    refuse_linear_options(linear_options)
    return True


def refuse_linear_options(options: dict[str, bool]) -> None:
    """Refuse the options that are marked, which mean nothing under quadratic moments."""
    if given := [name for name, is_set in options.items() if is_set]:
        raise ValueError(
            f"moments='quadratic' has its own instruments and weight, so it takes no "
            f"{', '.join(given)}; leave that out, or use moments='linear'"
        )


def check_factors(common_factors: bool, quadratic: bool, time_effects: bool) -> bool:
    """Whether common factors are removed."""
    if check_bool(common_factors, "common_factors") and not quadratic:
        raise ValueError("common_factors=True needs moments='quadratic'")
    if common_factors and time_effects:
        raise ValueError(
            "common_factors=True already covers time_effects; leave that out"
        )
    return bool(common_factors)


def check_holes(holes: str, weights: Any, system: bool, common_factors: bool) -> bool:
    """Whether holes are filled."""
    if check_choice(holes, "holes", ("drop", "fill")) == "drop":
        return False
    if weights is None:
        raise ValueError("holes='fill' needs weights: it fills only their spatial lags")
    if system or common_factors:
        option = "system" if system else "common_factors"
        raise ValueError(f"holes='fill' is not derived for {option}=True")
    return True
