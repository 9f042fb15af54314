"""A window's slopes at a point, as one flat model: its periods side by side, with linked unknowns made one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fit import Linearisation
from plantrec.diagnosis.algebra._slopes import Slopes
from plantrec.diagnosis.faults._limits import Limits
from plantrec.solvers._window import Window


@dataclass(frozen=True, eq=False)
class Flat:
    """Where a window's unknowns and outputs are in the flat model.

    Its columns are the periods' unknowns that are not held, the common errors, the parameters, and the offsets.
    Its outputs are each period's, and last the parameters, once.
    """

    window: Window

    @cached_property
    def columns(self) -> Indices:
        """(periods, unknowns); −1 for one that is held."""
        window = self.window
        own = self.window.plant.equations.own
        held = np.broadcast_to(window.held[0], (window.periods, window.held.shape[2]))
        sources, linked = window.links.T  # a linked unknown takes its source's column
        new = ~held & (np.arange(held.shape[1]) < own)
        new.ravel()[linked] = False
        columns = np.where(new, np.cumsum(new).reshape(new.shape) - 1, -1)
        columns.ravel()[linked] = columns.ravel()[sources]
        free = ~held[0, own:]
        first_parameter = new.sum() + window.hidden_sizes[0]
        columns[:, own:] = np.where(free, first_parameter + np.cumsum(free) - 1, -1)
        return columns

    @cached_property
    def outputs(self) -> Indices:
        """(periods, the plant's outputs)."""
        plant = self.window.plant
        periods = self.window.periods
        own = plant.equations.own
        unknowns = len(plant.equations.unknowns)
        each = own + len(plant.output_rows)
        places = np.arange(periods * each).reshape(periods, each)
        parameters = np.broadcast_to(places.size + np.arange(unknowns - own), (periods, unknowns - own))
        return np.hstack([places[:, :own], parameters, places[:, own:]])

    def of_outputs(self, unknowns: Floats, functions: Floats) -> Floats:
        """The flat outputs, from values over (rows, periods, ...) for the unknowns and for `Plant.output_rows`."""
        window = self.window
        own = self.window.plant.equations.own
        rows = max(len(unknowns), len(functions))
        own_unknowns = np.broadcast_to(unknowns[:, :, :own], (rows, window.periods, own))
        functions = np.broadcast_to(functions, (rows, window.periods, functions.shape[2]))
        by_period = np.concatenate([own_unknowns, functions], axis=2)
        parameters = np.broadcast_to(unknowns[:, 0, own:], (rows, unknowns.shape[2] - own))
        return np.hstack([by_period.reshape(rows, -1), parameters])

    def points(self, outputs: Floats) -> Floats:
        """(rows, periods, unknowns), from the flat outputs."""
        return np.asarray(outputs[:, self.outputs[:, : len(self.window.plant.equations.unknowns)]])

    def limits(self, points: Floats, values: Floats) -> Limits:
        """The outputs at these points, and their bounds. What is held has none, since it cannot move."""
        window = self.window
        plant = self.window.plant
        inequality = (plant.output_rows < len(plant.equations.conditions))[None, None]
        lower = self.of_outputs(window.state.lower[None, None], np.full(inequality.shape, -np.inf))
        upper = self.of_outputs(window.state.upper[None, None], np.where(inequality, 0.0, np.inf))
        return Limits(self.of_outputs(points, values[:, :, plant.output_rows]), lower, upper)

    @property
    def equalities(self) -> Flags:
        """(periods, conditions): those that apply."""
        return np.asarray(np.isfinite(self.window.targets[0]) & self.window.plant.equations.equality)

    def linearisation(self, points: Floats, scale: Floats, pinned: Indices | None = None) -> Linearisation:
        """At one row's points. The outputs that are `pinned` count as equations."""
        window = self.window
        equations = self.window.plant.equations
        commons, offsets, common_offsets = window.hidden_sizes
        parameters = self.columns[0, equations.own :]
        border = int(np.sum(parameters >= 0)) + offsets + common_offsets
        local = int(self.columns[:, : equations.own].max(initial=-1)) + 1
        width = local + commons + border
        functions = self._functions(points, scale, width)
        rows = np.arange(window.periods)[:, None] * equations.size

        first_offset = width - offsets - common_offsets
        common_columns = local + np.arange(commons)
        offset_columns = np.arange(first_offset, width)
        stand_ins = np.concatenate([common_columns, parameters[window.with_priors], offset_columns])
        meters = functions.take((rows + equations.meters).ravel()) + self._shared_errors(local, first_offset, width)
        direct = np.where(self._reads_directly, self.columns[:, equations.direct], -1)

        outputs = self._output_slopes(functions, rows + window.plant.output_rows)
        conditions = functions.take((rows + equations.conditions)[self.equalities])
        read = window.measured[0].ravel()[meters.rows]
        if not (np.isfinite(conditions.values).all() and np.isfinite(meters.values[read]).all()):
            raise np.linalg.LinAlgError("a slope is not finite")

        flat_scale = np.ones(width)
        free = self.columns >= 0
        flat_scale[self.columns[free]] = np.broadcast_to(scale, free.shape)[free]
        return Linearisation(
            equations=conditions if pinned is None else Slopes.stacked([conditions, outputs.take(pinned)]),
            meters=Slopes.stacked([meters, Slopes.picking(stand_ins, width)]),
            outputs=outputs,
            direct=np.append(direct, stand_ins),
            scale=flat_scale,
            border=border,
        )

    @property
    def _reads_directly(self) -> Flags:
        window = self.window
        shares_errors = window.plant.correlation.common.any(axis=1)
        if window.offsets is not None:
            shares_errors = shares_errors | window.offsets.any(axis=0)
        return np.asarray((window.plant.equations.direct >= 0) & ~shares_errors)

    def _output_slopes(self, functions: Slopes, formulas: Indices) -> Slopes:
        """Each flat output is a column itself, or else one of the rows `formulas` of the functions."""
        count, width = functions.shape
        picked = self.of_outputs(self.columns[None], np.full((1, *formulas.shape), -1))[0]
        computed = self.of_outputs(np.full((1, *self.columns.shape), -1), formulas[None])[0]
        return Slopes.picking(picked, width) + Slopes.picking(computed, count) @ functions

    def _functions(self, points: Floats, scale: Floats, width: int) -> Slopes:
        """Of all periods' stacked functions."""
        window = self.window
        equations = self.window.plant.equations
        if equations.linear:
            slopes = window.evaluate(points[None])[1][0]
        else:
            each = zip(window.centred().problem(0).systems, points, np.broadcast_to(scale, points.shape), strict=True)
            slopes = np.array([system.at(point).denoised(sizes).slopes for system, point, sizes in each])
        columns = self.columns[:, equations.columns]
        rows = np.arange(window.periods)[:, None] * equations.size + equations.rows
        kept = (columns >= 0) & (slopes != 0)
        return Slopes(rows[kept], columns[kept], slopes[kept], (window.periods * equations.size, width))

    def _shared_errors(self, first_common: int, first_offset: int, width: int) -> Slopes:
        """How the readings move with the common errors and the offsets, each in its own standard deviations."""
        window = self.window
        correlation = self.window.plant.correlation
        rows = np.arange(window.readings[0].size).reshape(window.periods, -1)
        meter, common = np.nonzero(correlation.common)
        loadings = correlation.common[meter, common]
        own_columns = np.arange(window.periods)[:, None] * correlation.common.shape[1]
        # Each entry holds rows, columns and values, which broadcast to one shape.
        entries = [(rows[:, meter], first_common + own_columns + common, window.sigma[0][:, meter] * loadings)]
        if window.offsets is not None:
            offset = np.flatnonzero(window.offsets.any(axis=0))
            sizes = (window.offsets * correlation.own)[:, offset]
            entries.append((rows[:, offset], first_offset + np.arange(len(offset)), sizes))
            entries.append((rows[:, meter], first_offset + len(offset) + common, window.offsets[:, meter] * loadings))
        blocks = [np.broadcast_arrays(*entry) for entry in entries]
        found_rows = np.concatenate([block[0].ravel() for block in blocks])
        columns = np.concatenate([block[1].ravel() for block in blocks])
        values = np.concatenate([block[2].ravel() for block in blocks])
        return Slopes(found_rows, columns, np.nan_to_num(values), (rows.size, width))
