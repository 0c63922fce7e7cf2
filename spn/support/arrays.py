"""Names for array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Index = int | np.integer[Any]
"""Kernels index with unsigned numbers where it counts: that spares the test for a negative index."""
Bools = NDArray[np.bool_]
