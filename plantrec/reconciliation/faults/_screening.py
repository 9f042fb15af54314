"""The least-squares answer, and the point at which to judge the meters: the answer without the gross faults."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._thresholds import normal_threshold
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.reconciliation._findings import NOT_SOLVED, Failure, Findings
from plantrec.reconciliation._stacks import row_by_row
from plantrec.reconciliation.faults._assumed import for_window
from plantrec.reconciliation.faults._collapse import all_but_shut, doubtful_trickles, stopped, unread_trickles
from plantrec.reconciliation.faults._explanations import Explanation, Explanations
from plantrec.reconciliation.faults._search import search
from plantrec.reconciliation.faults._stoppage import with_lines_shut
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._problem import Status
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._window import Window

_GROSS = 30  # a meter's statistic, beyond which least squares on a nonlinear model is no guide
_PLAIN, _LIKE_THE_WORST = 5, 0.7  # a statistic that is no noise, and the share of the largest that rivals it
_DISAGREES = 2.4  # a statistic whose square would repay the cost of a shut line
_CONTRADICTED = 3.0  # a statistic
_ROUNDING = 1e-12
_ABSURD = 100  # standard deviations
_SUBSETS, _LARGEST_SUBSET = 8, 25  # of the periods that share parameters, in the hope that one holds no gross fault
_MOST_SPOILED = 1 / 3  # of the periods: if more seem to hold a gross fault, it is the parameters that are wrong
_NO_SLOPE = f"{NOT_SOLVED}the model cannot be linearised at the answer. Check the readings, starts and bounds."


@dataclass(frozen=True, eq=False)
class Hint:
    """What the periods of a window showed when they were taken alone."""

    points: Floats  # (periods, unknowns)
    gross: Flags  # (periods, meters)


@dataclass(frozen=True, eq=False)
class Screening:
    """For those `rows` of a window that can go on. All is on each meter's centre.

    Where least squares itself failed but a gross fault explains that, `failure` says how, and `basis` stands in.
    """

    rows: Indices
    plain: Linearised
    basis: Linearised
    minimiser: Minimiser  # for further solves near the basis
    tried: Explanations | None = None  # if a lone row's gross faults were sought
    failure: Failure | None = None

    def take(self, rows: Indices) -> Self:
        plain = self.plain.take(rows)
        return replace(
            self, rows=self.rows[rows], plain=plain, basis=plain if self.basis is self.plain else self.basis.take(rows)
        )

    @property
    def has_far_rivals(self) -> bool:
        """Whether the basis leaves out a meter, or has stopped a flow that may run."""
        best = self.tried.best() if self.tried else None
        return bool(best and (best.left_out.any() or best.trickles.any()))

    @property
    def gross(self) -> Flags:
        """The meters that the basis leaves out."""
        best = self.tried and self.tried.best()
        return best.left_out[None] if best else np.zeros(self.basis.gaps.shape, dtype=bool)


def screen(window: Window, beliefs: Beliefs, minimiser: Minimiser, hint: Hint | None = None) -> Screening | Failure:
    """Of a stack, the rows that need more than least squares are left behind, to be taken alone."""
    window, curved = window.centred(), not window.plant.equations.linear
    start = None if hint is None or not curved else Solutions.near(window, hint.points[None])
    solutions = minimiser.least_squares(window, start)
    if minimiser.stacked:
        plain = minimiser.linearise(window, solutions)
        sound = minimiser.believes(plain)
        if curved:
            sound &= ~(_dragged(plain) | _fails_beside_a_trickle(plain) | unread_trickles(plain).any(axis=(1, 2)))
        return Screening(np.arange(len(window)), plain, plain, minimiser).take(np.flatnonzero(sound))

    fitted = minimiser.linearise(window, solutions) if solutions.solved[0] else None
    if fitted and curved and _fails_beside_a_trickle(fitted)[0]:
        solutions = with_lines_shut(fitted, solutions, minimiser.local)
        fitted = fitted if solutions is fitted.solutions else minimiser.linearise(window, solutions)
    if fitted and not (curved and _doubtful(fitted, hint)):
        return Screening(np.arange(1), fitted, fitted, minimiser.near(window, solutions))
    failed = None if fitted else solutions.failures[0]
    if failed and (failed.proved or not curved):
        return Failure(failed.status, failed.message)
    tried = Explanations(window, beliefs, minimiser, solutions, fitted)
    if hint and start:
        tried.attempt([window.flat(hint.gross[None])[0]], start)
    elif window.periods > 1:
        _try_with_parameters_held(tried, minimiser, solutions)
    best = search(tried, minimiser)
    if not (best and best.linearised) or (failed and not _explains_failure(best)):
        return Failure(failed.status, failed.message) if failed else Failure(Status.FAILED, _NO_SLOPE)
    basis, failure = best.linearised, Failure(failed.status, failed.message) if failed else None
    return Screening(np.arange(1), fitted or basis, basis, minimiser.near(window, best.solutions), tried, failure)


def _dragged(plain: Linearised) -> Flags:
    """The rows in which a gross fault may have dragged least squares far along a curve.

    Its statistic need not be large there: the answer may have all but stopped the flow that would show the fault.
    The meter then seems absurdly wrong and hardly checked, and no one fault explains the readings.
    """
    worst, fit = plain.z.max(axis=1, initial=0), plain.fit
    failing = plain.z > np.maximum(_PLAIN, _LIKE_THE_WORST * worst[:, None])
    hidden = (failing & (plain.z > _ABSURD * fit.sigma * np.sqrt(fit.precision))).any(axis=1)
    unexplained = plain.chi_squares.sum(axis=1) - worst**2 > 2 * fit.dof + _PLAIN**2
    return np.asarray((worst > _GROSS) | (hidden & unexplained))


def _fails_beside_a_trickle(plain: Linearised) -> Flags:
    """The rows in which the meters that fail may only lie along a line that is shut."""
    fails = plain.z.max(axis=1, initial=0) > _DISAGREES
    if not fails.any():
        return np.asarray(fails)
    return np.asarray(fails & all_but_shut(plain).any(axis=(1, 2)))


def _doubtful(plain: Linearised, hint: Hint | None) -> bool:
    """Whether a nonlinear least-squares answer may be far from the truth."""
    window, worst = plain.window, plain.z.max(initial=0)
    fails = worst > normal_threshold(int(np.count_nonzero(plain.z)))
    if hint is not None and hint.gross.any():
        return True
    # Shared parameters spread a gross fault thin, and a bound hides part of it.
    return bool(
        _dragged(plain)[0]
        or stopped(window, plain.solutions).any()
        or doubtful_trickles(plain).any()
        or 2 * plain.solutions.objective[0] - plain.chi_squares.sum() > _PLAIN**2  # what only the bounds show
        or (fails and (window.periods > 1 or plain.resting.any()))
    )


def _explains_failure(best: Explanation) -> bool:
    """No meter is blamed for a solve that failed, unless the other readings plainly contradict it.

    A value with no sigma at all does not come from them, but from a point where the formulas have no slope.
    """
    if best.linearised is None or not best.left_out.any():
        return False
    fit = best.linearised.fit
    redundancy = (fit.precision * fit.sigma**2)[0, best.left_out]
    plainly = best.linearised.window.periods > 1 or best.linearised.z[0, best.left_out].min() > _CONTRADICTED
    return bool(plainly and redundancy.max() < 1 - _ROUNDING)


def _try_with_parameters_held(tried: Explanations, minimiser: Minimiser, plain: Solutions) -> None:
    """Screen each period with the parameters held, fit those again without the gross faults, and repeat."""
    window, own = tried.window, tried.window.plant.equations.own
    if plain.solved[0] and (fitted := tried.best()) and fitted.linearised and fitted.linearised.z.max() < _GROSS / 3:
        return
    for parameters in _parameter_starts(window, minimiser.local, plain):
        for _ in range(3):
            hint = _each_alone(window, tried.beliefs, minimiser.local, parameters)
            left_out = window.flat(hint.gross[None])[0]
            if tried.has_tried(left_out):
                break
            tried.attempt(
                [left_out], Solutions.near(window, hint.points[None]) if np.isfinite(hint.points).all() else None
            )
            if not (found := tried.get(left_out)):
                break
            parameters = found.solutions.points[0, 0, own:]
        if (best := tried.best()) and window.by_period(best.left_out[None]).any(axis=2).mean() <= _MOST_SPOILED:
            return


def _each_alone(window: Window, beliefs: Beliefs, minimiser: Minimiser, parameters: Floats) -> Hint:
    shape = window.readings.shape[1:]
    each = Beliefs(*(part[:, : window.readings[0].size].reshape(shape) for part in vars(beliefs).values()))
    found = Findings.unsolved(window.periods)
    for periods in window.alike_periods():
        found.put(periods, row_by_row(window.some(periods).apart(parameters), each.take(periods), minimiser, _culprits))
    found.complete(window.plant)
    return Hint(found.point, found.gross)


def _culprits(window: Window, beliefs: Beliefs, minimiser: Minimiser, rows: Indices) -> Findings:
    """Each lone period's gross faults, and its answer without them."""
    found, screening = Findings.unsolved(len(window)), screen(window, for_window(beliefs, window), minimiser)
    if not isinstance(screening, Failure):
        points, gross = screening.basis.solutions.points[:, 0], screening.basis.window.by_period(screening.gross)[:, 0]
        found.put(screening.rows, Findings(np.ones(len(points), dtype=bool), point=points, gross=gross))
    return found


def _parameter_starts(window: Window, minimiser: Minimiser, plain: Solutions) -> Iterator[Floats]:
    """Fits to the subsets of periods that agree best among themselves, and then the fit to all."""
    equations, rng, fits = window.plant.equations, np.random.default_rng(0), []
    size = min(max(equations.shared + 2, window.periods // 4), window.periods - 1, _LARGEST_SUBSET)
    for subset in sorted({tuple(sorted(rng.choice(window.periods, size, replace=False))) for _ in range(_SUBSETS)}):
        part = window.some(list(subset))
        found = minimiser.least_squares(part)
        if found.solved[0] and (dof := minimiser.linearise(part, found).fit.dof[0]):
            fits.append((found.objective[0] / dof, found))
    for found in [*(fit for _, fit in sorted(fits, key=lambda pair: pair[0])[:2]), plain]:
        if found.solved[0]:
            yield found.points[0, 0, equations.own :]
