"""Processor time, as the benchmarks take it."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass

import plantrec as pr


@dataclass(frozen=True)
class Timing:
    """In seconds: to solve and read the tables of variables and meters, and then to make the whole record."""

    tables: float
    record: float
    result: pr.Result


def seconds(work: Callable[[], object]) -> float:
    """Child processes are included."""
    start = _clock()
    work()
    return _clock() - start


def time_result(solve: Callable[[], pr.Result]) -> Timing:
    start = _clock()
    result = solve()
    _ = result.variables, result.meters
    tables = _clock() - start
    return Timing(tables, seconds(result.to_dict), result)


def _clock() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
