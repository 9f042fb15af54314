"""A start that takes the readings as true, and works out everything else from them one block of equations at a time.

Newton's method on all the equations at once is lost if any one of them starts badly. In order, each block starts from
inputs that are already right, a lone unknown can be scanned for, and a tube is marched from its inlet.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.solvers._blocks import Block, stages
from plantrec.solvers._curvature import curvature_of
from plantrec.solvers._first_values import as_read, balanced_start, ruled_start
from plantrec.solvers._newton import project
from plantrec.solvers._roots import Scan
from plantrec.solvers._system import Local, System

_CLOSED = 1e-9  # of the size of an equation's terms
_HARMLESS_DIP = 1e-5  # collocation takes a trace this far below 0; further down lie its false roots
_MOST_WORK = 2e7  # stages times slopes; each stage evaluates the whole model a few times
_COMMON_SIZES = (300.0, 1000.0, 30.0, 1e5, 1e-3, 1e-7)  # of temperatures, a pressure in Pa, and traces
_POWERS = (1.5, 0.7, 2.5, 0.4, 4.0)  # of each value over the largest, in the other starts of a unit
_RANDOM_STARTS = 8  # for a block that its own start does not solve
_MOST_RANDOM_BLOCKS = 3  # in one simulation; more failures than this mean that the readings admit no solution
_DECADES = 4  # how far a random start may lie from the first


class Simulation:
    """Of one period, with the parameters at the given values or else at their starts."""

    def __init__(self, system: System, readings: Floats, parameters: Floats | None = None) -> None:
        equations = system.equations
        # What a unit makes is worked out forwards from its feed, even where it is also read or held.
        made = equations.ruled & ~equations.streams
        self._bounds = system.lower, system.upper
        lower, upper = np.where(made & system.held, 0, system.lower), np.where(made & system.held, np.inf, system.upper)
        self._system = replace(system, lower=lower, upper=upper)
        self._start, _ = balanced_start(system, readings)
        if parameters is not None:
            self._start[equations.own :] = parameters
        self._targets = np.zeros(equations.size)
        self._targets[equations.conditions] = system.target
        self._targets[equations.meters] = readings
        _, known = as_read(system, np.where(equations.direct >= 0, readings, np.nan))
        formulas = equations.meters[(equations.direct < 0) & ~np.isnan(readings)]
        self._stages = stages(self._unknowns_in(np.concatenate([system.equalities, formulas]), ~known | made))
        self._failures = 0
        self.has_choices = False  # whether some equation has shown more than one root

    @np.errstate(all="ignore")  # most of what is scanned lies outside some formula's domain
    def run(self, variant: int = 0) -> Floats:
        """Variant 0 takes the likeliest root of each equation, variant 1 the next, and later ones draw at random."""
        rng, point, self._failures = np.random.default_rng(variant), self._start, 0
        if len(self._stages) * len(self._system.equations.rows) > _MOST_WORK:
            return point
        for stage in self._stages:
            point = self._solve_alone(point, [block for block in stage if len(block.rows) == 1], variant, rng)
            for block in stage:
                if len(block.rows) > 1:
                    point = self._solve_together(point, block, rng)
        return np.asarray(np.clip(point, *self._bounds))

    def _unknowns_in(self, rows: Indices, unknown: Flags) -> dict[int, list[int]]:
        """The rows in the order of their claim to an unknown. Those left over are mere checks on the readings.

        The units' inner equations come first, and the balances that feed them next. Without any, laws come before
        long sums.
        Within a row, the unknowns that have no start come first, since one that is left over keeps its start.
        """
        equations = self._system.equations
        entries = np.flatnonzero(np.isin(equations.rows, rows) & unknown[equations.columns])
        has_start = ~np.isnan(self._system.state.start) | equations.streams
        entries = entries[np.argsort(has_start[equations.columns[entries]], kind="stable")]
        found: dict[int, list[int]] = {}
        for row, column in zip(equations.rows[entries].tolist(), equations.columns[entries].tolist(), strict=True):
            found.setdefault(row, []).append(column)

        is_hidden = np.array([tag.hidden for tag in equations.tags])
        inner = set(equations.rows[(is_hidden & equations.ruled)[equations.columns]].tolist())

        def priority(row: int) -> tuple[bool, bool, int]:
            is_law, count = bool(equations.nonlinear_rows[row]), len(found[row])
            return (row not in inner, is_law, count) if inner else (count > 1, not is_law, count)

        return {row: found[row] for row in sorted(found, key=priority)}

    def _solve_alone(self, point: Floats, blocks: list[Block], variant: int, rng: np.random.Generator) -> Floats:
        """Equations in one unknown each: by one Newton step where that is exact, and else by scanning."""
        if not blocks:
            return point
        system, equations = self._system, self._system.equations
        rows, columns = np.array([(block.rows[0], block.columns[0]) for block in blocks]).T
        local, stepped = system.at(point), point.copy()
        column_for = np.full(equations.size, -1)
        column_for[rows] = columns
        entries = np.flatnonzero(column_for[equations.rows] == equations.columns)
        steps = (self._targets - local.values)[equations.rows[entries]] / local.slopes[entries]
        stepped[equations.columns[entries]] += np.where(np.isfinite(steps), steps, 0.0)
        stepped = np.clip(stepped, system.lower, system.upper)
        straight = ~(equations.nonlinear_rows[rows] & curvature_of(equations).curved[columns])
        point = point.copy()
        point[columns[straight]] = stepped[columns[straight]]
        rows, columns = rows[~straight], columns[~straight]
        if len(rows):
            scan = Scan(system, point, rows, columns, self._targets[rows])
            for column, roots in zip(columns, scan.roots(), strict=True):
                self.has_choices |= len(roots) > 1
                if len(roots):
                    point[column] = roots[min(variant, len(roots) - 1) if variant < 2 else rng.integers(len(roots))]
        return point

    def _solve_together(self, point: Floats, block: Block, rng: np.random.Generator) -> Floats:
        system, rows = self._system, np.array(block.rows)
        moving = np.isin(np.arange(len(point)), block.columns)
        if not system.equations.nonlinear_rows[rows].any():
            return project(system, point, rows, self._targets[rows], moving).point
        best, least = point, np.inf
        for start in self._starts(point, moving, rng):
            local = self._newton(start, rows, moving)
            misfit = self._misfit(local, rows)
            dip = self._dip(local.point, moving & (start > 0))
            if misfit <= _CLOSED and dip <= _HARMLESS_DIP:
                return local.point
            flaw = dip if misfit <= _CLOSED else 1 + misfit  # any root is better than none
            if flaw < least:
                best, least = local.point, flaw
        self._failures += 1
        return best

    def _dip(self, point: Floats, started_positive: Flags) -> float:
        """How far below 0 the variables that a unit starts above it have gone, as a share of the largest."""
        values = point[started_positive & self._system.equations.ruled]
        return float(-values.min() / np.abs(values).max()) if (values < 0).any() else 0.0

    def _newton(self, start: Floats, rows: Indices, moving: Flags) -> Local:
        """What a unit starts above 0 is kept there at first: rates of reaction have false roots below it."""
        system = self._system
        guarded = moving & system.equations.ruled & (start > 0) & (system.lower < 0)
        if guarded.any():
            positive = replace(system, lower=np.where(guarded, 0.0, system.lower))
            start = project(positive, start, rows, self._targets[rows], moving).point
        return project(system, start, rows, self._targets[rows], moving)

    def _starts(self, point: Floats, moving: Flags, rng: np.random.Generator) -> Iterator[Floats]:
        """The units' rules, applied to what is known by now; the first start; and then starts over many decades."""
        system = self._system
        is_ruled = (moving & system.equations.ruled).any()
        if is_ruled:
            first, point = point, ruled_start(system, point, ~moving)
            yield point
            if not np.array_equal(first, point):
                yield first
        else:
            yield point
        if self._failures >= _MOST_RANDOM_BLOCKS:
            return
        if is_ruled:
            yield from _sharpened(point, moving)
            for factors in 10 ** rng.uniform(-1, 1, (_RANDOM_STARTS, len(point))):
                yield np.clip(np.where(moving, point * factors, point), system.lower, system.upper)
        else:
            yield from (np.where(moving, np.clip(size, system.lower, system.upper), point) for size in _COMMON_SIZES)
            yield from self._random_starts(point, moving, rng)

    def _random_starts(self, point: Floats, moving: Flags, rng: np.random.Generator) -> Iterator[Floats]:
        system = self._system
        bounded = np.isfinite(system.lower) & np.isfinite(system.upper)
        others = np.abs(point[~moving & (point != 0)])
        for count in range(_RANDOM_STARTS):
            drawn = np.where(point != 0, point, 1.0) * 10 ** rng.uniform(-_DECADES, _DECADES, len(point))
            if count % 2 and len(others):  # an unknown is often of the size of some known value, as temperatures are
                drawn = rng.choice(others, len(point)) * rng.uniform(0.8, 1.2, len(point))
            between = system.lower + rng.random(len(point)) * (system.upper - system.lower)
            outside = (drawn <= system.lower) | (drawn >= system.upper)
            drawn = np.where(outside, np.where(bounded, between, point), drawn)
            yield np.where(moving, drawn, point)

    def _misfit(self, local: Local, rows: Indices) -> float:
        gaps = np.abs(local.values[rows] - self._targets[rows])
        return float(np.max(gaps / np.maximum(local.sizes[rows] + gaps, 1e-300)))


def _sharpened(point: Floats, moving: Flags) -> Iterator[Floats]:
    """The same start with its small values made smaller, or larger: a mixture that has reacted less, or more."""
    largest = np.abs(point[moving]).max() or 1.0
    for power in _POWERS:
        yield np.where(moving, np.sign(point) * largest * np.abs(point / largest) ** power, point)
