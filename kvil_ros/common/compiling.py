"""How numerical loops are compiled: cached on disk, free of the interpreter's lock, and with NumPy's division."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, typeof

Record = np.record  # one element of a structured array, whose fields compiled code reads as attributes

compiled = njit(cache=True, nogil=True, error_model="numpy")


def specialised(function: Any, *examples: object) -> Callable[..., Any]:
    """A compiled function for arguments like `examples`, compiled or loaded now.

    Its calls skip the look at the arguments' types, which for record arrays takes longer than a control step. So every
    array must have the example's dtype and layout.
    """
    return function.compile(tuple(map(typeof, examples)))
