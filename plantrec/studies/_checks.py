"""Checks of a study's settings, worded alike for a file and for Python."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any, cast

from plantrec._errors import InputError, suggest


def check_number(key: str, value: Any, *, above: float = -math.inf, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not -1e300 < cast(float, value) < 1e300:
        raise InputError(f"{key} must be a finite number, not {value!r:.40}.")
    if not above < float(value) <= most:
        limit = f" and at most {most:g}" if most < math.inf else ""
        raise InputError(f"{key} must be above {above:g}{limit}, not {value}.")


def check_whole(key: str, value: Any, *, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limit = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise InputError(f"{key} must be a whole number {limit}, not {value!r:.40}.")


def check_names(key: str, names: Any) -> None:
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{key} must be a list of names, not {names!r:.40}.")


def ends(key: str, value: Any) -> tuple[Any, Any]:
    """Of a range that is given as one value or as [low, high]."""
    pair = tuple(value) if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2:
        raise InputError(f"{key} must be a number or [low, high], not {value!r:.40}.")
    for end in pair:
        check_number(key, end)
    if pair[0] > pair[1]:
        raise InputError(f"{key} must be [low, high], in that order, not {list(pair)}.")
    return pair[0], pair[1]


def check_known(names: Sequence[str], known: Collection[str], noun: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f'"{name}" is not {noun}.{suggest(name, known)}')
