"""The bootstrap test's Spec: its lags, bandwidths and blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_spatial.cointegration.core import bootstrap, longrun
from sm_spatial.cointegration.core.series import UnitSeries, deterministic_terms
from sm_spatial.cointegration.units import Regression, UnitSpec, read_units
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.exceptions import note
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import IntArray
from sm_spatial.tools.validation import check_choice, check_int


@saveable("cointegration.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(UnitSpec):
    """The runs, and the lags of the bootstrap test's ADF regressions."""

    max_lag: int
    autolag: str | None

    @property
    def confirming_lags(self) -> int:
        """The lags of the check ``four_lags``: fewer if some unit is short."""
        return min(4, bootstrap.affordable_lags(self.lengths.min()))

    def series(self, sample: Sample) -> UnitSeries:
        """The runs as plain arrays."""
        return UnitSeries(
            self.adjusted(sample, self.rows),
            np.append(0, np.cumsum(self.lengths)),
            self.first_ticks - self.first_ticks.min(),
            self.uses,
            len(self.deterministic_names),
        )

    def bandwidths(self, bandwidth: int | None) -> IntArray:
        """Each unit's Bartlett bandwidth: the given one, or the default."""
        if bandwidth is None:
            return longrun.default_bandwidth(self.lengths)
        bandwidths = np.full(len(self.lengths), check_int(bandwidth, "bandwidth"))
        self.require_periods(bandwidths + 2, f"bandwidth={bandwidth}")
        return bandwidths

    def fixed_lag(self, fixed_lag: int | None) -> int | None:
        """The lag of the second test; None if the model chooses no lags."""
        if self.autolag is None or self.max_lag == 0:
            if fixed_lag is not None:
                raise ValueError(
                    "fixed_lag checks lags that were chosen from the data, but this "
                    f"model fixes them at {self.max_lag}"
                )
            return None
        if fixed_lag is None:
            return min(2, self.max_lag)
        needed = 2 * check_int(fixed_lag, "fixed_lag") + 3
        self.require_periods(
            np.full(len(self.lengths), needed), f"fixed_lag={fixed_lag}"
        )
        return int(fixed_lag)


def read_spec(
    source: Source, *, max_lag: int, autolag: str | None, **options: Any
) -> tuple[Sample, Spec]:
    """Check the test's arguments; ``options`` are those of :func:`read_units`."""
    max_lag = check_int(max_lag, "max_lag")
    check_choice(autolag, "autolag", bootstrap.LAG_RULES)
    sample, units = read_units(source, **options)
    spec = Spec(**vars(units), max_lag=max_lag, autolag=autolag)
    spec.refuse_strays()
    _check_units(spec, spec.series(sample))
    # The test itself is sound, so this is no warning.
    doubt = spec.time_effects_doubt(sample)
    if doubt:
        note(f"In the estimates, {doubt}.")
    return sample, spec


def _check_units(spec: Spec, series: UnitSeries) -> None:
    # Always with a constant: FM-OLS needs the regressors' differences to have full
    # rank, on the rows after the first.
    fixed = max(series.n_deterministic, 1)
    needed = np.maximum(2 * spec.max_lag + 3, spec.uses.sum(axis=1) + fixed + 3)
    spec.require_periods(needed, f"the test with max_lag={spec.max_lag}")
    spec.check_regressions(_regressions(spec, series, fixed))
    spec.warn_of_few_degrees(
        spec.lengths - 2 * spec.max_lag - 2,
        f"the ADF regression with max_lag={spec.max_lag}",
        f"pass max_lag={bootstrap.affordable_lags(spec.lengths.min())}",
    )


def _regressions(spec: Spec, series: UnitSeries, fixed: int) -> Iterator[Regression]:
    names = np.array(spec.design.exog_names, dtype=object)
    for unit, uses in enumerate(spec.uses):
        values = series.unit(unit)[1:]
        terms = deterministic_terms(np.arange(len(values)), fixed)
        exog = np.hstack([terms, values[:, 1:][:, uses]])
        yield unit, exog, [""] * fixed + [*names[uses]], values[:, 0]


def read_block_length(block_length: int | None, scheme: str, n_periods: int) -> int:
    """The given length, or the scheme's default."""
    if block_length is None:
        return bootstrap.default_block_length(scheme, n_periods)
    if check_int(block_length, "block_length", 1) > n_periods - 2:
        raise ValueError(
            f"block_length must be at most {n_periods - 2} with {n_periods} periods, "
            f"or nothing is left to resample; got {block_length}"
        )
    return int(block_length)
