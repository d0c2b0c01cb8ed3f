from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.tools.typing import AnyArray, FloatArray

_Sums = tuple[FloatArray, FloatArray, FloatArray, FloatArray]

class Walker:
    def __init__(self, space: ModelSpace) -> None: ...
    def is_admissible(self, mask: AnyArray, z: int) -> bool: ...
    def enumerate(
        self, mask: AnyArray, z: int, count: int
    ) -> tuple[FloatArray, float, _Sums]: ...
    def sample(
        self, mask: AnyArray, z: int, uniforms: FloatArray, log_filter_prior: FloatArray
    ) -> tuple[list[AnyArray], tuple[int, int], _Sums]: ...
    def project(
        self, masks: AnyArray, rho: FloatArray, z: int, contrasts: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]: ...
