"""Read the known sampling variances of direct estimates."""

from typing import Any

import numpy as np

from sm_spatial.car.counts import read_numbers, refuse_rows
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Source
from sm_spatial.tools.typing import BoolArray, FloatArray


def read_variances(
    source: Source,
    panel: PanelIndex,
    key: Any,
    used: BoolArray | bool = True,
    missing: str = "drop",
) -> FloatArray:
    """Each sorted row's variance; NaN where it is missing. Only ``used`` rows are checked."""
    values = read_numbers(source, panel, key, "variance", missing)
    bad = (values <= 0) | np.isinf(values)
    rule = (
        "a sampling variance must be positive and finite; where a survey gives 0, as for a "
        "region with one cluster, set the response to missing"
    )
    refuse_rows(panel, bad & used, "variance", values, rule)
    return np.where(bad, np.nan, values)
