"""Names for the array types that the numerical floors pass around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# NumPy's stubs lose the element type in most arithmetic, so these name the intent and check only for an array.
Floats: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
