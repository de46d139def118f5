"""Array aliases shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.intp]
SignArray = NDArray[np.int8]
BoolArray = NDArray[np.bool_]
