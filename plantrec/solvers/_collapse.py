"""Answers in which flows have collapsed onto their bounds."""

from collections.abc import Iterator

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.measurements._periods import Period
from plantrec.solvers._system import Local

_CLEAR = 3  # standard deviations
_MOST_TRIED = 4


def collapsed_meters(local: Local, period: Period) -> Flags:
    """Those whose variable rests on a bound, though they read far inside it."""
    system, places = local.system, local.system.equations.direct
    room = np.minimum(period.centre - system.lower[places], system.upper[places] - period.centre)
    return np.asarray((places >= 0) & period.measured & local.at_bound[places] & (room > _CLEAR * period.centre_sigma))


def lifts(local: Local, period: Period, *, readings: bool) -> Iterator[Floats]:
    """Values to hold, and NaN for the rest: the collapsed `readings`, if asked; or else each stream
    that nothing reads and that has stopped, at the size of those that flow."""
    equations, lifted = local.system.equations, np.full(len(local.point), np.nan)
    if readings and (lost := collapsed_meters(local, period)).any():
        lifted[equations.direct[lost]] = period.centre[lost]
        yield lifted
        return
    streams = equations.streams & local.system.movable
    flowing, unread = streams & (local.point > 0), ~np.isin(np.arange(len(streams)), equations.direct[period.measured])
    stopped = streams & unread & local.at_bound & (local.point == 0) & equations.nonlinear_columns
    for stream in np.flatnonzero(stopped)[: _MOST_TRIED * flowing.any()]:
        yield np.where(np.arange(len(streams)) == stream, np.median(local.point[flowing]) / 2, lifted)
