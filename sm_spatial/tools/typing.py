"""Type aliases."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from patsy import EvalEnvironment

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
AnyArray: TypeAlias = NDArray[Any]
Missing: TypeAlias = Literal["drop", "raise", "none"]
EvalEnv: TypeAlias = int | Mapping[str, Any] | EvalEnvironment | None
Seed: TypeAlias = (
    int | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None
)


# The class name and the text of each warning that a summary repeats.
Raised: TypeAlias = tuple[tuple[str, str], ...]
