from sm_spatial.tools.typing import BoolArray, FloatArray

def accept(
    current: FloatArray, proposed: FloatArray, inverse: FloatArray, margins: FloatArray
) -> BoolArray: ...
