"""Results are plain data, in the shape of the JSON."""

import math
from typing import Any

import numpy as np

from plantrec._arrays import Floats

Record = dict[str, Any]


def number(value: Any) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def numbers(values: Floats) -> list[float | None]:
    found: list[float | None] = (values + 0.0).tolist()
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        found[index] = None
    return found
