"""Results are plain data, in the shape of the JSON."""

import math
from typing import Any

Record = dict[str, Any]


def number(value: Any) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None
