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
        second = rows == "periods" and table.follows is not None and len(table.follows) > 1 and bool(table.follows[1])
        hours = float(stocks.hours(table)[int(second)]) if table.columns or table.hours is not None else 1.0
        with ONE_THREAD:
            state = engine.state(hours)
            readings, local, sigma = nominal(engine, state, table, rows)
            if unknown := [
                tag for tag, unsized in zip(engine.plant.tags, np.isnan(sigma) & stocks.meters, strict=True) if unsized
            ]:
                raise InputError(f"the sigma of {listing(unknown)} is not known without readings. Give it a value.")
            first = np.where(np.isnan(readings[:1]), local.measured, readings[:1])
            closing, spread = (part[0].tolist() for part in gauged(engine.plant, state, first, sigma[None]))
        read = bool(np.isfinite(readings[0]).any())
        tanks = zip(stocks.names, stocks.reads_opening.any(axis=1), closing, spread, strict=True)
        openings = {
            name: (value if read else None, error)
            for name, opened, value, error in tanks
            if np.isfinite(value) and not opened
        }
        if rows == "periods" and len(table.labels) > 1:
            table = replace(table.take(np.array([int(second)])), follows=None)
        return cls(hours, openings), replace(table, hours=np.full(len(table.labels), hours))

    def applied_to(self, reconciler: Reconciler) -> Reconciler:
        engine = reconciler._engine
        meters = dict(engine.given)
        for name, (value, sigma) in self.openings.items():
            stated = {"sigma": sigma} if sigma else {"exact": True}
            meters[f"{name}.opening"] = Meter(engine.plant.tanks[name].opening, value=value, **stated)  # type: ignore[arg-type]
        options = {"parameters": engine.parameters, "correlations": engine.correlations, "results": engine.results}
        apart = Reconciler(engine.model, meters, leaks=engine.leaks, **options)  # type: ignore[arg-type]
        apart._engine.trial_hours = self.hours
        return apart
