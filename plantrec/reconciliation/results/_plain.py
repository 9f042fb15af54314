"""Results are plain data, in the shape of the JSON."""

import math
from typing import Any

import numpy as np

from plantrec._arrays import Floats

Record = dict[str, Any]


def number(value: Any) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def numbers(values: Floats) -> list[float | None]:
    known = np.isfinite(values)
    plain = values + 0.0  # turns −0 into 0
    if not known.all():
        plain = np.where(known, plain, np.array(None))
    found: list[float | None] = plain.tolist()
    return found
