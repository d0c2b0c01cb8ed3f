"""GMM's options, and which of them go together."""

from dataclasses import dataclass
from typing import Any

from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.errors import ErrorKind
from sm_spatial.tools.validation import check_bool, check_choice, check_int

_MOST_POWERS = 100


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of :class:`DynamicSpatialGMM` as given; building one checks them.

    ``time_effects`` is None if it was not given, and a name if it is a column.
    """

    has_weights: bool
    has_error_weights: bool
    lags: int
    spatial_lag: bool
    spacetime_lag: bool | None
    errors: ErrorKind | None
    time_effects: bool | str | None
    instrument_lags: int | None
    collapse: bool
    transform: str
    system: bool
    system_constant: bool
    spatial_instruments: int | None
    exogenous_instruments: str
    gmm_instruments: Any
    moments: str
    common_factors: bool
    holes: str

    def __post_init__(self) -> None:
        self._check_values()
        self._check_errors()
        self._check_instruments()
        self._check_moments()
        self._check_holes()

    @property
    def terms(self) -> LagTerms:
        """The lags of the response."""
        spacetime = self.spacetime_lag is None or bool(self.spacetime_lag)
        return LagTerms(
            int(self.lags),
            bool(self.spatial_lag) and self.has_weights,
            spacetime and self.has_weights,
        )

    @property
    def error_kind(self) -> ErrorKind:
        """The errors' process, which by default is a moving average if there are weights."""
        spatial = self.has_weights or self.has_error_weights
        return self.errors or ("sma" if spatial else "iid")

    @property
    def is_quadratic(self) -> bool:
        """Whether the moments include quadratic ones."""
        return self.moments == "quadratic"

    @property
    def fill(self) -> bool:
        """Whether holes are filled."""
        return self.holes == "fill"

    @property
    def equation_form(self) -> str:
        """The transform that removes the unit effects."""
        return "fod" if self.is_quadratic else self.transform

    @property
    def has_intercept(self) -> bool:
        """Whether the level equations have one."""
        return bool(self.system and (self.system_constant or self.time_effects))

    @property
    def spatial_order(self) -> int:
        """The highest power of W on the instruments."""
        if self.spatial_instruments is None:
            return int(self.terms.spatial or self.terms.spacetime)
        return int(self.spatial_instruments)

    @property
    def linear_options(self) -> dict[str, bool]:
        """The options that quadratic moments refuse, and whether each is set."""
        return {
            "system": self.system,
            "gmm_instruments": self.gmm_instruments is not None,
            "instrument_lags": self.instrument_lags != 3,
            "collapse": not self.collapse,
            "exogenous_instruments": self.exogenous_instruments != "own",
        }

    def _check_values(self) -> None:
        check_int(self.lags, "lags")
        flags = "spatial_lag", "collapse", "system", "system_constant", "common_factors"
        for name in flags:
            check_bool(getattr(self, name), name)
        if self.spacetime_lag is not None:
            check_bool(self.spacetime_lag, "spacetime_lag")
        if self.instrument_lags is not None:
            check_int(self.instrument_lags, "instrument_lags", 1)
        if self.spatial_instruments is not None:
            check_int(self.spatial_instruments, "spatial_instruments")
        check_choice(self.errors, "errors", (None, "sma", "sar", "iid"))
        check_choice(self.transform, "transform", ("difference", "fod"))
        check_choice(
            self.exogenous_instruments, "exogenous_instruments", ("own", "all")
        )
        check_choice(self.moments, "moments", ("linear", "quadratic"))
        check_choice(self.holes, "holes", ("drop", "fill"))

    def _check_errors(self) -> None:
        kind = self.error_kind
        if kind != "iid" and not (self.has_weights or self.has_error_weights):
            raise ValueError(f"errors={kind!r} needs weights or error_weights")
        if kind == "iid" and self.has_error_weights:
            raise ValueError("error_weights has no use with errors='iid'")
        if self.system_constant and not self.system:
            raise ValueError(
                "system_constant needs system=True; differences remove a constant"
            )
        if kind != "iid" and self.system:
            raise ValueError(
                f"system GMM is not derived for errors={kind!r}; pass errors='iid' or "
                "system=False"
            )

    def _check_instruments(self) -> None:
        if self.spatial_order and not self.has_weights:
            raise ValueError("spatial_instruments needs weights")
        if self.spatial_order > _MOST_POWERS:
            raise ValueError(
                f"spatial_instruments must be at most {_MOST_POWERS}; got "
                f"{self.spatial_order}. It is the highest power of W, and powers above 2 "
                "or 3 add little"
            )

    def _check_moments(self) -> None:
        if self.is_quadratic:
            if not self.terms.spatial:
                raise ValueError(
                    "moments='quadratic' needs weights and spatial_lag=True"
                )
            refuse_linear_options(self.linear_options)
        elif self.common_factors:
            raise ValueError("common_factors=True needs moments='quadratic'")
        elif isinstance(self.time_effects, str):
            raise ValueError(
                f"time_effects={self.time_effects!r}, an effect for each group and period, "
                "needs moments='quadratic'; SpatialPanelML takes it too, for a balanced "
                "panel with at most one lag"
            )
        if self.common_factors and self.time_effects is True:
            raise ValueError(
                "common_factors=True already covers time_effects; leave that out"
            )
        if self.common_factors and self.time_effects:
            raise ValueError(
                "common_factors=True is not derived for time_effects by group; choose one"
            )

    def _check_holes(self) -> None:
        if self.fill and not self.has_weights:
            raise ValueError(
                "holes='fill' needs weights: it fills only their spatial lags"
            )
        if self.fill and (self.system or self.common_factors):
            option = "system" if self.system else "common_factors"
            raise ValueError(f"holes='fill' is not derived for {option}=True")


def refuse_linear_options(options: dict[str, bool]) -> None:
    """Refuse the options that are marked, which mean nothing under quadratic moments."""
    if given := [name for name, is_set in options.items() if is_set]:
        raise ValueError(
            f"moments='quadratic' has its own instruments and weight, so it takes no "
            f"{', '.join(given)}; leave that out, or use moments='linear'"
        )
