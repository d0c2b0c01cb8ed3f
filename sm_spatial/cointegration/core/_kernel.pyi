from sm_spatial.tools.typing import FloatArray, IntArray

def unit_statistics(
    series: FloatArray,
    layout: IntArray,
    indices: IntArray,
    n_deterministic: int,
    max_lag: int,
    rule: int,
    fixed_lag: int,
    variance_ratio: bool = False,
    portable: bool = False,
) -> tuple[FloatArray, IntArray]: ...
