"""A plant with tanks as a study takes it: each trial is one period in mid-run."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from plantrec._errors import InputError, listing
from plantrec.measurements._meter import Meter
from plantrec.measurements._table import Table
from plantrec.reconciliation._engine import ONE_THREAD, Engine, Rows
from plantrec.reconciliation._reconciler import Reconciler
from plantrec.reconciliation.survey._survey import nominal
from plantrec.reconciliation.tanks._carrying import gauged


@dataclass(frozen=True)
class MidRun:
    """The period opens with what the gauges read at the end of the one before. Each tank that has no meter of its own
    for that gets one, "TANK.opening". These are plain numbers, so that any process can build the same plant."""

    hours: float
    openings: dict[str, tuple[float | None, float]]  # for each of those tanks, a reading if there is one, and its sigma

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, engine: Engine, table: Table, rows: Rows) -> tuple[Self, Table]:
        """Also the readings of such a period: the table's second row, if it follows its first."""
        stocks = engine.plant.stocks
        assert stocks
        follows = table.follows
        has_second = rows == "periods" and follows is not None and len(follows) > 1 and follows[1]
        row = 1 if has_second else 0
        hours = float(stocks.hours(table)[row]) if table.columns or table.hours is not None else 1.0
        openings = _openings(engine, table, rows, hours)
        if rows == "periods" and len(table.labels) > 1:
            table = replace(table.take(np.array([row])), follows=None)
        return cls(hours, openings), replace(table, hours=np.full(len(table.labels), hours))

    def applied_to(self, reconciler: Reconciler) -> Reconciler:
        engine = reconciler._engine
        meters = dict(engine.given)
        for name, (value, sigma) in self.openings.items():
            opening = engine.plant.tanks[name].opening
            if sigma:
                meters[f"{name}.opening"] = Meter(opening, value=value, sigma=sigma)
            else:
                meters[f"{name}.opening"] = Meter(opening, value=value, exact=True)
        apart = Reconciler(
            engine.model,
            meters,
            parameters=engine.parameters,
            correlations=engine.correlations,
            results=engine.results,
            leaks=engine.leaks,
        )
        apart._engine.trial_hours = self.hours
        return apart


def _openings(engine: Engine, table: Table, rows: Rows, hours: float) -> dict[str, tuple[float | None, float]]:
    """`MidRun.openings`, from what the gauges read in the table's first row."""
    stocks = engine.plant.stocks
    assert stocks
    with ONE_THREAD:
        state = engine.state(hours)
        readings, local, sigma = nominal(engine, state, table, rows)
        unsized = [engine.plant.tags[meter] for meter in np.flatnonzero(np.isnan(sigma) & stocks.meters)]
        if unsized:
            raise InputError(f"the sigma of {listing(unsized)} is not known without readings. Give it a value.")
        first = np.where(np.isnan(readings[:1]), local.measured, readings[:1])
        closing, spread = gauged(engine.plant, state, first, sigma[None])
    read = np.isfinite(readings[0]).any()
    openings = {}
    for tank, name in enumerate(stocks.names):
        if np.isfinite(closing[0, tank]) and not stocks.reads_opening[tank].any():
            value = float(closing[0, tank]) if read else None
            openings[name] = value, float(spread[0, tank])
    return openings
