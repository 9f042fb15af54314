"""A model's tanks and their meters; and each period by itself, with the last one's closing readings to open it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import replace_expressions

from plantrec._arrays import Flags, Floats, Indices
from plantrec._errors import InputError, listing
from plantrec._tags import Stock
from plantrec.measurements._correlation import Correlation
from plantrec.measurements._meter import Meter
from plantrec.measurements._periods import Period
from plantrec.measurements._table import Table
from plantrec.model._equations import Equations, State
from plantrec.solvers._problem import Problem

_LONGEST_UNREAD = 500  # periods; each further one would hang on all the flows before it


class Tanks:
    """`compile` makes the model's equations with further meters. `alone` has those that carry a reading over."""

    def __init__(
        self, stocks: Mapping[str, Stock], equations: Equations, compile: Callable[[dict[str, Meter]], Equations]
    ) -> None:
        self.names, self._stocks, self._equations = list(stocks), list(stocks.values()), equations
        place = {id(part): index for index, part in enumerate(equations.unknowns)}
        if not all(id(part) in place for stock in self._stocks for part in (stock.opening, stock.closing)):
            raise InputError("a tank's stock cannot be fixed, since it differs by period. Give it an exact meter.")
        self.opening, self.closing = (
            np.array([place[id(getattr(stock, end))] for stock in self._stocks]) for end in ("opening", "closing")
        )
        # (tanks, meters): which meters read each tank's stock at either end
        self._reads_opening = np.array([self._reading([column]) for column in self.opening])
        self._reads_closing = np.array([self._reading(self._tied(column)) for column in self.closing])
        self._reads_closing &= ~self._reads_opening
        tags, inventory = list(equations.inventory.meters), equations.inventory
        others = np.setdiff1d(np.arange(equations.own), self.closing)
        self.sources = np.flatnonzero(self._reads_closing.any(axis=0) & ~self._reading(others))
        earlier = {id(stock.closing): stock.opening for stock in self._stocks}
        self.alone = compile(
            {
                f"{tags[meter]} (opening)": replace(
                    inventory.meters[tags[meter]], measures=replace_expressions(inventory.measured[meter], earlier)
                )
                for meter in self.sources
            }
        )
        self.carried = len(tags) + np.arange(len(self.sources))
        self.stock_tags = {tags[meter] for meter in np.flatnonzero(self._reads_closing.any(axis=0))}

    @property
    def meters(self) -> list[int]:
        """Those of `alone` that read a stock."""
        return [*np.flatnonzero((self._reads_closing | self._reads_opening).any(axis=0)), *self.carried]

    def check_averaging(self) -> None:
        if amounts := [name for name, stock in zip(self.names, self._stocks, strict=True) if stock.hours is None]:
            raise InputError(f"the flows of tank {listing(amounts)} are amounts for each row, so cannot be averaged.")
        meters = zip(self._equations.inventory.meters.items(), self._reads_opening.sum(axis=0), strict=True)
        if opening := [tag for (tag, meter), reads in meters if reads and meter.value is None]:
            raise InputError(f"{listing(opening)} reads an opening stock, so cannot be averaged. Measure the stock.")

    def once_each(self, table: Table) -> Table:
        """Without the opening readings that only repeat the row before. An opening `value` opens the first row."""
        columns, inventory, count = dict(table.columns), self._equations.inventory, len(table.labels)
        tags = list(inventory.meters)
        for tank, meter in zip(*np.nonzero(self._reads_opening), strict=True):
            tag, value = tags[meter], inventory.meters[tags[meter]].value
            if tag not in columns:
                columns |= (
                    {} if value is None else {tag: np.where((np.arange(count) == 0) & table.whole, value, np.nan)}
                )
                continue
            for closing in (
                columns[tags[each]] for each in np.flatnonzero(self._reads_closing[tank]) if tags[each] in columns
            ):
                again = np.append(False, columns[tag][1:] == closing[:-1]) & table.follows
                columns[tag] = np.where(again, np.nan, columns[tag])
        return replace(table, columns=columns)

    def hours(self, table: Table) -> Floats:
        if table.hours is not None:
            return table.hours
        if timed := [name for name, stock in zip(self.names, self._stocks, strict=True) if stock.hours is not None]:
            raise InputError(
                f"tank {listing(timed)} needs the length of each period. Give the rows dates, "
                'or set period = "24 h" under [data].'
            )
        return np.ones(len(table.labels))

    def lasting(self, equations: Equations, state: State, hours: float) -> State:
        """The state for a period of this length."""
        lengths = {id(stock.hours) for stock in self._stocks}
        timed = [id(part) in lengths for part in equations.input_parts]
        return replace(state, inputs=np.where(timed, hours, state.inputs))

    def by_themselves(self, problem: Problem, follows: Flags) -> Problem:
        periods, correlation, added = problem.periods, problem.correlation, len(self.sources)
        opened = [
            self._opened(period, before, follows=bool(linked))
            for period, before, linked in zip(periods, [periods[0], *periods[:-1]], follows, strict=True)
        ]
        padded = Correlation(
            np.append(correlation.own, np.ones(added)), np.pad(correlation.common, ((0, added), (0, 0)))
        )
        return Problem(self.alone, self.alone.state(problem.state.prior, problem.state.prior_sigma), padded, opened)

    def links(self, periods: Sequence[Period], follows: Flags) -> Flags:
        """(periods, tanks): whether a tank opens with what it closed with. One that nothing reads is not followed."""
        read = ~np.isnan([period.centre for period in periods])
        closed, opened = (read @ reads.T for reads in (self._reads_closing, self._reads_opening))
        rows = np.arange(len(periods))[:, None]
        unread_for = rows - np.maximum.accumulate(np.where(closed | opened, rows, 0), axis=0)
        return np.asarray(
            follows[:, None] & (closed | opened).any(axis=0) & (unread_for % _LONGEST_UNREAD < _LONGEST_UNREAD - 1)
        )

    def _opened(self, period: Period, before: Period, *, follows: bool) -> Period:
        carried = before.centre[self.sources] if follows else np.full(len(self.sources), np.nan)
        sigma, scale = (
            np.append(getattr(period, name), getattr(before, name)[self.sources]) for name in ("sigma", "fault_scale")
        )
        return Period.single(period.label, np.append(period.centre, carried), sigma, scale)

    def _reading(self, columns: Sequence[int] | Indices) -> Flags:
        """The meters that depend on any of these unknowns."""
        equations = self._equations
        return np.isin(equations.meters, equations.rows[np.isin(equations.columns, columns)])

    def _tied(self, column: int) -> list[Any]:
        """A closing stock, and what an equation ties to it alone, as a strapping curve ties a level."""
        equations = self._equations
        pairs = np.flatnonzero(np.bincount(equations.rows, minlength=equations.size)[equations.conditions] == 2)
        rows = np.intersect1d(pairs, equations.rows[equations.columns == column])
        return [column, *np.setdiff1d(equations.columns[np.isin(equations.rows, rows)], self.opening)]
