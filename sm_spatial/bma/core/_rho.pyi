from sm_spatial.bma.core._search import Walker
from sm_spatial.tools.typing import AnyArray, FloatArray, IntArray

class RhoWalker(Walker):
    def quantiles(
        self, masks: AnyArray, z: int, counts: IntArray, offsets: FloatArray
    ) -> FloatArray: ...
