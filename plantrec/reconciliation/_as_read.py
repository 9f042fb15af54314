"""The unknowns as the meters read them, before any reconciling: for the nodal test, and for a stock that is carried."""

from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._slopes import Slopes
from plantrec.solvers._window import Window

_MOST_STEPS = 60
_MET = 1e-10  # of the size of a function's terms


@dataclass(frozen=True, eq=False)
class AsRead:
    """Arrays run over all of a window's periods, of all its rows. `sensitivity` says how each of their unknowns moves
    with each of their readings."""

    window: Window
    points: Floats
    known: Flags
    sensitivity: Slopes

    def response(self, slopes: Floats, rows: Indices) -> Slopes:
        """How these functions of each period move with the readings, from the Jacobian's entries."""
        equations, count = self.window.plant.equations, len(self.points)
        place = np.full(equations.size, -1)
        place[rows] = np.arange(len(rows))
        entries, periods = np.flatnonzero(place[equations.rows] >= 0), np.arange(count)[:, None]
        jacobian = Slopes(
            (periods * len(rows) + place[equations.rows[entries]]).ravel(),
            (periods * self.points.shape[1] + equations.columns[entries]).ravel(),
            np.nan_to_num(slopes[:, entries], posinf=0, neginf=0).ravel(),
            (count * len(rows), self.points.size),
        )
        return jacobian @ self.sensitivity

    def variances(self, response: Slopes) -> Floats:
        """Of each row of a response, from the readings' errors."""
        window, count = self.window, response.shape[0]
        correlation, meters = window.plant.correlation, window.readings.shape[2]
        moves = response.values * np.where(window.measured, window.sigma, 0).ravel()[response.columns]
        variances = np.bincount(response.rows, (moves * correlation.own[response.columns % meters]) ** 2, count)
        for common in correlation.common.T:
            variances += np.bincount(response.rows, moves * common[response.columns % meters], count) ** 2
        return variances


def as_read(window: Window, near: Floats, defining: Flags, *, later: Flags | None = None) -> AsRead:
    """Known are the unknowns that a meter reads alone, and then those that the `defining` conditions give one by one.

    Several meters on one unknown are pooled by their sigmas. A meter among `later` may wait for the other unknowns in
    its formula. `near` holds points, over (rows, periods, unknowns), from which a nonlinear formula is inverted.
    """
    equations, meters = window.plant.equations, window.readings.shape[2]
    shape = near.shape[0] * near.shape[1], near.shape[2]
    held = np.broadcast_to(window.held | (np.arange(shape[1]) >= equations.own), near.shape).reshape(shape)
    points = np.where(window.held, window.bounds[0], near).reshape(shape)
    found = AsRead(window, points, held.copy(), Slopes.picking(np.full(points.size, -1), shape[0] * meters))
    waiting = window.measured.reshape(shape[0], meters).copy()
    targets = window.targets.reshape(shape[0], len(equations.conditions))
    unused = np.isfinite(targets) & defining & equations.equality
    while True:
        before = found.known.sum()
        found = _by_meters(found, waiting)
        waiting &= False if later is None else later
        found = _by_conditions(found, unused, targets)
        if found.known.sum() == before or not (waiting.any() or unused.any()):
            return found


def open_counts(found: AsRead) -> tuple[Indices, Indices]:
    """(periods, functions): how many unknowns in each are not known yet, and one of those."""
    equations, count = found.window.plant.equations, len(found.points)
    period, entry = np.nonzero(~found.known[:, equations.columns])
    cells, some = period * equations.size + equations.rows[entry], np.zeros(count * equations.size, dtype=int)
    some[cells] = entry
    return np.bincount(cells, minlength=len(some)).reshape(count, -1), some.reshape(count, -1)


def evaluated(window: Window, points: Floats) -> tuple[Floats, Floats]:
    """`Window.evaluate`, with one axis for all periods."""
    values, slopes = window.evaluate(points.reshape(*window.readings.shape[:2], -1))
    return values.reshape(len(points), -1), slopes.reshape(len(points), -1)


def _by_meters(found: AsRead, waiting: Flags) -> AsRead:
    window, equations, width = found.window, found.window.plant.equations, found.points.shape[1]
    counts, entries = open_counts(found)
    period, meter = np.nonzero(waiting & (counts[:, equations.meters] == 1))
    waiting[period, meter] = False
    entry, reading = entries[period, equations.meters[meter]], period * waiting.shape[1] + meter
    cell, value, slope = (
        period * width + equations.columns[entry],
        window.readings.ravel()[reading],
        np.ones(len(meter)),
    )
    formula = np.flatnonzero(equations.direct[meter] < 0)
    through = Slopes.picking(np.full(len(meter), -1), found.sensitivity.shape[1])
    while len(formula):  # several formulas in one unknown are inverted in turn
        turn = formula[np.unique(cell[formula], return_index=True)[1]]
        value[turn], slope[turn], part = _inverted(found, period[turn], entry[turn], value[turn])
        through += Slopes(turn[part.rows], part.columns, part.values, through.shape)
        formula = np.setdiff1d(formula, turn)

    usable = np.isfinite(value) & (slope != 0)
    weights = np.where(usable, (slope / window.sigma.ravel()[reading]) ** 2, 0.0)
    weights /= np.maximum(np.bincount(cell, weights, found.points.size)[cell], 1e-300)
    pooling = Slopes(cell[usable], np.flatnonzero(usable), weights[usable], (found.points.size, len(meter)))
    own = Slopes(cell[usable], reading[usable], (weights / slope)[usable], found.sensitivity.shape)
    pooled = np.bincount(cell[usable], (weights * value)[usable], found.points.size)
    added = own + pooling @ through if len(through.rows) else own
    return _with(found, cell[usable], pooled[cell[usable]], added)


def _by_conditions(found: AsRead, unused: Flags, targets: Floats) -> AsRead:
    if not unused.any():
        return found
    equations, (counts, entries) = found.window.plant.equations, open_counts(found)
    unused &= counts[:, equations.conditions] > 0
    period, row = np.nonzero(unused & (counts[:, equations.conditions] == 1))
    cell, first = np.unique(period * found.points.shape[1] + equations.columns[entries[period, row]], return_index=True)
    period, row = period[first], row[first]
    unused[period, row] = False
    value, slope, through = _inverted(found, period, entries[period, row], targets[period, row])
    usable = np.isfinite(value) & (slope != 0)
    kept = usable[through.rows]
    added = Slopes(cell[through.rows[kept]], through.columns[kept], through.values[kept], found.sensitivity.shape)
    return _with(found, cell[usable], value[usable], added)


def _with(found: AsRead, cells: Indices, values: Floats, sensitivity: Slopes) -> AsRead:
    found.points.ravel()[cells], found.known.ravel()[cells] = values, True
    return AsRead(found.window, found.points, found.known, found.sensitivity + sensitivity)


def _inverted(found: AsRead, period: Indices, entry: Indices, target: Floats) -> tuple[Floats, Floats, Slopes]:
    """For each entry of the Jacobian: the value of its unknown that brings its function to the target, whatever the
    bounds, or NaN; the slope there; and how that value moves with the readings through the unknowns that are known."""
    equations, points = found.window.plant.equations, found.points.copy()
    row, column = equations.rows[entry], equations.columns[entry]
    value, step, last = points[period, column], np.zeros(len(entry)), np.full(len(entry), np.inf)
    for _ in range(_MOST_STEPS):
        points[period, column] = value + step
        values, slopes = evaluated(found.window, points)
        gap, slope = values[period, row] - target, slopes[period, entry]
        better = np.abs(gap) <= last
        value, last = np.where(better, value + step, value), np.where(better, np.abs(gap), last)
        met = better & (last <= _MET * (np.abs(slope * value) + np.abs(target)) + 1e-300)
        step = np.where(better, np.nan_to_num(-gap / slope, posinf=0, neginf=0) * ~met, step / 2)
        if np.all(met | (np.abs(step) <= 1e-15 * np.abs(value))):
            break
    terms = np.zeros(values.shape)
    np.add.at(terms.T, equations.rows, np.nan_to_num(np.abs(slopes * points[:, equations.columns]), posinf=0).T)
    met = (last <= 10 * _MET * (terms[period, row] + np.abs(target))) & np.isfinite(slope)
    distinct, place = np.unique(row, return_inverse=True)
    response = found.response(slopes, distinct).take(period * len(distinct) + place)
    through = Slopes(response.rows, response.columns, -response.values / slope[response.rows], response.shape)
    return np.where(met, value, np.nan), np.where(met, slope, 0.0), through
