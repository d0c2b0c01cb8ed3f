from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

class Discretization:
    def __init__(
        self,
        drift: FloatArray,
        effects: FloatArray,
        diffusion: FloatArray,
        intervals: FloatArray,
    ) -> None: ...
    def fill(self, steps: FloatArray) -> None: ...
    def pull_back(self, slopes: FloatArray) -> FloatArray: ...

class Filter:
    def __init__(
        self,
        waves: IntArray | list[int],
        rows: IntArray | list[int],
        counts: IntArray | list[int],
        step_of: IntArray,
        observed: BoolArray,
    ) -> None: ...
    def run(
        self,
        steps: FloatArray,
        measurement: FloatArray,
        data: FloatArray,
        gradient: bool = False,
        smooth: bool = False,
    ) -> tuple[float, tuple[FloatArray, ...]]: ...
