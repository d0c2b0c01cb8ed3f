from sm_spatial.linalg.analysis import Analysis
from sm_spatial.tools.typing import FloatArray

class Fronts:
    def __init__(self, analysis: Analysis) -> None: ...
    def factor(
        self,
        values: FloatArray,
        lower: FloatArray | None = None,
        upper: FloatArray | None = None,
    ) -> float: ...
    def solve(self, lower: FloatArray, upper: FloatArray, rhs: FloatArray) -> None: ...
    def selected_inverse(
        self, lower: FloatArray, upper: FloatArray, entries: FloatArray
    ) -> None: ...
