"""Linked periods, solved in a window that slides, so that the memory does not grow with the run.

A window reaches beyond the periods that it answers for, until its ends have no say in them. Parameters and systematic
offsets tie all periods together, and make the whole run one window.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.measurements._periods import Periods
from plantrec.reconciliation._findings import NOT_SOLVED, Failure, Findings
from plantrec.reconciliation._job import Job, Outcome
from plantrec.reconciliation._pipeline import Reconciled, reconcile_window, unless_singular
from plantrec.reconciliation.faults._screening import Hint
from plantrec.reconciliation.parameters._shared import add_parameters, from_the_best_start
from plantrec.solvers._newton import close
from plantrec.solvers._problem import Status
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._window import Window

# In the periods that one window answers for.
_LINEAR_UNKNOWNS = 16_000
_CURVED_UNKNOWNS = 2000
_LAST_WINDOW = 1.5  # times the usual length at most, so that no short remainder is left
_FEWEST_PERIODS = 30
_FIRST_MARGIN = 8  # periods
_NO_SAY = 1e-4  # the correlation of two stocks, below which one moves the other by a negligible part of its sigma
_LEAST_SCATTER = 1e-3  # of a sigma that is all systematic, since a sigma of 0 would make the reading exact
_TINY = 1e-300  # stands in for a divisor of 0
_NOT_TOGETHER = f"{NOT_SOLVED}it can be by itself, but not with the stocks of the periods around it."


@dataclass(eq=False)
class Chain:
    """Arrays have a row for each period of the run. `alone` is what was found of each by itself."""

    job: Job
    periods: Periods
    inputs: Floats
    beliefs: Beliefs
    alone: Findings
    tied: Flags  # (periods, tanks)
    sigmas_hold: bool
    _margin: int = _FIRST_MARGIN

    def solved(self) -> Outcome:
        outcome = Outcome(Findings.unsolved(len(self.inputs)))
        waiting = np.flatnonzero(self.alone.solved)
        self.tied = self.tied & np.append(False, self.alone.solved[:-1])[:, None]
        self.job.done(len(self.inputs) - len(waiting))
        if len(waiting) and self._all_at_once:
            self.job = from_the_best_start(self.job, self._window(waiting), outcome)
        first = 0
        while first < len(waiting):
            first = self._slide(waiting, first, outcome)
        return outcome

    @property
    def _all_at_once(self) -> bool:
        has_offsets = self.periods.systematic.any() and not self.periods.replicates
        return bool(self.job.part.plant.equations.shared or has_offsets)

    def _slide(self, waiting: Indices, first: int, outcome: Outcome) -> int:
        """Answer for some of the waiting periods from the `first` on. Returns the first that then still waits."""
        equations = self.job.part.plant.equations
        unknowns = _LINEAR_UNKNOWNS if equations.linear else _CURVED_UNKNOWNS
        length = max(unknowns // equations.own, _FEWEST_PERIODS)
        takes_the_rest = self._all_at_once or len(waiting) - first < _LAST_WINDOW * length
        last = len(waiting) if takes_the_rest else first + length
        start, end = self._reach(waiting, first, last)
        found = self._reconciled(waiting[start:end])
        may_cut = not found.estimate and not equations.shared
        misfit = self._first_misfit(waiting[start:end]) if may_cut else None
        if self._untie(misfit, outcome):
            return first
        if misfit is not None and waiting[first] <= misfit <= waiting[last - 1] and last - first > 1:
            return self._around_a_failure(waiting, first, misfit, outcome)
        own = waiting[first:last]
        findings = found.findings.take(np.arange(first - start, last - start))
        if found.estimate:
            for name in ("statistic", "dof", "before", "nodal"):  # a period's own tests are those that it had alone
                setattr(findings, name, getattr(self.alone, name)[own])
            if start < first and outcome.findings.solved[own[0] - 1]:
                self._join(findings, int(own[0]), outcome.findings.point[own[0] - 1])
            if equations.shared:
                add_parameters(self.job, found, outcome)
        else:
            findings.failures = {
                period: Failure(failure.status, _NOT_TOGETHER) for period, failure in findings.failures.items()
            }
        outcome.findings.put(own, findings)
        self.job.done(len(own))
        return last

    def _around_a_failure(self, waiting: Indices, first: int, misfit: int, outcome: Outcome) -> int:
        """For a period that fails even with no tie to the one before it. It must not take the others with it."""
        place = int(np.searchsorted(waiting, misfit))
        while first < place:
            first = self._slide(waiting[:place], first, outcome)
        outcome.findings.failures[misfit] = Failure(Status.FAILED, _NOT_TOGETHER)
        self.job.done(1)
        self.tied[misfit + 1 : misfit + 2] = False
        return place + 1

    def _untie(self, misfit: int | None, outcome: Outcome) -> bool:
        """Cut the tie of this period to the one before it. Returns whether there was one."""
        if misfit is None or not self.tied[misfit].any():
            return False
        self.tied[misfit] = False
        label = self.periods.labels[misfit]
        outcome.warnings.append(f"Period {label} cannot be solved with the stocks before it, and starts afresh.")
        return True

    def _reach(self, waiting: Indices, first: int, last: int) -> tuple[int, int]:
        """The window around these of the waiting periods. It need not reach across a period that is not tied."""
        breaks = np.append(np.flatnonzero(~self.tied[waiting].any(axis=1)), len(waiting))
        earliest = int(breaks[breaks <= first].max(initial=0))
        latest = int(breaks[breaks >= last].min())
        while True:
            start = max(first - self._margin, earliest)
            end = min(last + self._margin, latest)
            pairs = []  # each end that cuts a tie, with the nearest period that the window answers for
            if start > earliest:
                pairs.append((0, first - start))
            if end < latest:
                pairs.append((end - start - 1, last - start - 1))
            if not pairs or self._say(waiting[start:end], pairs) < _NO_SAY:
                return start, end
            self._margin *= 2

    def _say(self, periods: Indices, pairs: list[tuple[int, int]]) -> float:
        """The largest correlation of a tank's closing stocks in these pairs of a window's periods."""
        window = self._window(periods)
        stocks = self.job.part.plant.stocks
        assert stocks
        points = self.alone.point[periods][None]
        try:
            linearised = self.job.minimiser.linearise(window, Solutions.near(window, points))
            outputs = linearised.flat.outputs[np.array(pairs)][:, :, stocks.closing]
            sigma = linearised.fit.sigma[0]
            roots = linearised.fit.gains(0, outputs.ravel()) * np.where(np.isfinite(sigma), sigma, 0)
        except np.linalg.LinAlgError:
            return 0.0
        lengths = np.maximum(np.linalg.norm(roots, axis=1, keepdims=True), _TINY)
        roots = (roots / lengths).reshape(*outputs.shape, -1)
        return float(np.abs(np.sum(roots[:, 0] * roots[:, 1], axis=2)).max())

    def _window(self, periods: Indices) -> Window:
        """A carried reading serves only where the period that it belongs to is not in the window."""
        stocks = self.job.part.plant.stocks
        assert stocks
        some = self.periods.of(np.arange(self.periods.readings.shape[1]), periods)
        tied = self.tied[periods] & (np.arange(len(periods)) > 0)[:, None]
        readings = some.readings.copy()
        readings[:, stocks.carried] = np.where(tied, np.nan, readings[:, stocks.carried])
        window = self.job.window(replace(some, readings=readings), inputs=self.inputs[periods])
        # An exact stock is the same at both ends without a link, since its carrying meter holds the opening one.
        held = np.broadcast_to(window.held[0], (len(periods), window.held.shape[2]))
        closes_held = np.roll(held[:, stocks.closing], 1, axis=0)
        readings = readings.copy()
        readings[:, stocks.carried_exactly] = np.where(tied & ~closes_held, np.nan, readings[:, stocks.carried_exactly])
        window = replace(window, readings=readings[None])
        opens_held = np.broadcast_to(window.held[0], held.shape)[:, stocks.opening]
        period, tank = np.nonzero(tied & ~closes_held & ~opens_held)
        width = held.shape[1]
        links = np.column_stack([(period - 1) * width + stocks.closing[tank], period * width + stocks.opening[tank]])
        if len(periods) == 1 or not some.systematic.any():
            return replace(window, links=links)
        scatter = np.sqrt(np.maximum(some.sigma**2 - some.systematic**2, (_LEAST_SCATTER * some.sigma) ** 2))
        return replace(window, links=links, sigma=scatter[None], offsets=some.systematic)

    def _reconciled(self, periods: Indices) -> Reconciled:
        window = self._window(periods)
        hint = Hint(self.alone.point[periods], self.alone.gross[periods] & window.measured[0])
        beliefs = self.beliefs.take(periods)
        work = partial(
            reconcile_window,
            window,
            beliefs,
            self.job.method,
            self.job.minimiser,
            hint=hint,
            sigmas_hold=self.sigmas_hold,
        )
        return unless_singular(window, work)

    def _first_misfit(self, periods: Indices) -> int | None:
        """The first of a window's periods that cannot be solved with those before it."""
        good, bad = 1, len(periods)
        while bad - good > 1:
            middle = (good + bad) // 2
            if self._reconciled(periods[:middle]).estimate:
                good = middle
            else:
                bad = middle
        return int(periods[good]) if good < len(periods) else None

    def _join(self, findings: Findings, period: int, before: Floats) -> None:
        """Open a window's first period with exactly the stocks at which the last window closed."""
        plant = self.job.part.plant
        stocks = plant.stocks
        assert stocks
        equations = plant.equations
        system = self._window(np.array([period])).problem(0).systems[0]
        point = findings.point[0].copy()
        tied = self.tied[period]
        point[stocks.opening[tied]] = before[stocks.closing[tied]]
        movable = system.movable.copy()
        movable[stocks.opening] = movable[stocks.closing] = False
        sigma = np.sqrt(findings.variance[0])
        scale = np.where(sigma > 0, sigma, np.nanmax([*sigma, _TINY]))
        closed = close(system, point, movable, scale)
        if not closed.broken(scale).any():
            findings.point[0] = closed.point
            findings.after[0] = closed.values[equations.conditions]
            findings.reconciled[0] = closed.measured
            findings.result[0] = closed.values[equations.results]
