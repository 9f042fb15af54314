"""The search for the explanation that costs least, when least squares on a nonlinear model is no guide.

A gross fault can drag that answer anywhere, even to no flow at all, where the faulty meter cannot be checked. So the
culprits are also sought at the readings, and as a last resort by leaving out each meter in turn.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from plantrec._arrays import Flags
from plantrec.diagnosis.faults._elimination import Elimination
from plantrec.diagnosis.faults._posterior import weigh
from plantrec.estimators import Cauchy
from plantrec.reconciliation.faults._collapse import (
    NOISE,
    all_but_shut,
    carried_by,
    freed_meters,
    idle,
    meters_of,
    stopped,
)
from plantrec.reconciliation.faults._costs import Explanation, fits_well
from plantrec.reconciliation.faults._explanations import Explanations
from plantrec.solvers._curvature import curvature_of
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._minimiser import Minimiser

SAME_DIGITS = 7  # of a logarithm: look-alikes agree in so many, and then keep their order
_ROUNDING = 1e-6
_MOST_TRIED_SINGLY = 60  # meters; each costs a solve
_FEW_METERS = 12
_MOST_SIMULATED = 100  # unknowns; a larger model is a tube or a run in time, whose unit knows its starts
_HARDLY_CHECKED = 1e-6  # the share of its own error that the other meters would show
_MOST_WEIGHED = 10  # culprits; the sets of more take long to search, and seldom change the answer
_MOST_ROUNDS = 4
_LIKE_THE_WORST = 0.6  # of the largest squared statistic: a meter that reaches this may be the culprit as well
_MOST_LEADS = 6
_AS_LIKELY = 0.5  # in χ²: meters that come so near to the worst are leads too, up to the next limit
_MOST_TIED = 16
_MOST_GROWN = 2  # lone faults, to each of which further ones are added
_WELL_CHECKED = 0.1  # the share of its own error that the other meters would show
_FEW_FAULTS = 1 / 40  # of the meters: so many faults at once are no surprise
_REJECTED = 5.0  # standard deviations: a robust answer that is so far from a reading names a culprit


def search(tried: Explanations, minimiser: Minimiser) -> Explanation | None:
    """The explanation that costs least, of those that can be found."""
    _until_one_suffices(tried, minimiser)
    if sets := _behind_plateaus(tried):
        for left_out in sets:
            tried.attempt_again(left_out, None)
        _refined(tried)
    return tried.best()


def _until_one_suffices(tried: Explanations, minimiser: Minimiser) -> None:
    """Try ever dearer ways to a set of culprits."""
    for sets in _first_guesses(tried, minimiser):
        tried.attempt(sets)
        if _refined(tried):
            return
    window = tried.window
    meters = np.flatnonzero(window.measured[0, 0])
    if window.periods == 1 and len(meters) <= _MOST_TRIED_SINGLY:
        possible = meters[np.isfinite(tried.beliefs.log_odds[0, meters])]
        tried.attempt(np.eye(window.flat_sigma.shape[1], dtype=bool)[possible], _running(tried))
        _refined(tried)
    if window.periods == 1:
        _grow(tried, _cheapest_lone_faults(tried))
        _refined(tried)


def _behind_plateaus(tried: Explanations) -> list[Flags]:
    """The meters to leave out singly, from the readings, if a lone period's answer may lie where a formula is flat.

    A wild temperature makes a reaction complete or stops it. Nothing checks the thermometer there, and no solve from
    there finds the way back.
    """
    window = tried.window
    equations = window.plant.equations
    best = tried.best()
    if window.periods > 1 or best is None or best.linearised is None or not best.left_out.any():
        return []
    curved = curvature_of(equations).curved & ~window.held[0, 0]
    if not curved.any() or equations.own > _MOST_SIMULATED:
        return []
    fit = best.linearised.fit
    possible = np.isfinite(tried.beliefs.log_odds[0]) & np.isfinite(fit.sigma[0])
    unchecked = possible & meters_of(window, curved[None]) & (fit.precision[0] * fit.sigma[0] ** 2 < _HARDLY_CHECKED)
    unknown = np.isnan(best.linearised.flat.points(fit.variance)[0, 0]) & curved
    tries_all = possible.sum() <= _FEW_METERS and (unknown.any() or best.left_out.sum() > 1)
    meters = np.flatnonzero(possible if tries_all else unchecked)[:_FEW_METERS]
    return [np.arange(len(possible)) == meter for meter in meters]


def eliminated(linearised: Linearised, tried: Explanations) -> Flags:
    """What serial elimination leaves out, among the meters that can be faulty."""
    possible = np.isfinite(tried.beliefs.log_odds[0])
    left_out = Elimination(linearised.fit, 0, linearised.pull[0]).run(linearised.window.alphabetical[0], possible)
    return np.isin(np.arange(len(possible)), left_out)


def leads(linearised: Linearised | None) -> list[Flags]:
    """The meters with about the largest statistic, each as a set."""
    if linearised is None or not linearised.z.any():
        return []
    squares = linearised.z[0] ** 2
    order = np.argsort(-np.round(np.log(squares + 1), SAME_DIGITS), kind="stable")
    last_lead = squares[order[:_MOST_LEADS][-1]] * (1 - _ROUNDING)  # its look-alikes come too
    last_tied = max(squares.max() - _AS_LIKELY, squares[order[:_MOST_TIED][-1]])
    least = max(_LIKE_THE_WORST * squares.max(), min(last_lead, last_tied))
    return [np.arange(len(squares)) == meter for meter in order[squares[order] >= least]]


def behind_stopped_flows(explanation: Explanation) -> list[Flags]:
    """The meters that could be faulty if the lines that are all but shut in this answer ran, each as a set.

    They are the lines' own, which may be dead, and those along them that only a stopped flow lets be.
    """
    linearised = explanation.linearised
    if linearised is None:
        return []
    window = linearised.window
    flows = stopped(window, explanation.solutions)
    own = meters_of(window, (flows | all_but_shut(linearised)[0]) & idle(window))
    if not flows.any():  # where one has stopped, the linearisation bears out anything
        own &= ~_borne_out(linearised)
    along = freed_meters(linearised, flows)
    if explanation.trickles.any():
        along |= meters_of(window, carried_by(window, explanation.trickles)) & ~_borne_out(linearised)
    meters = [*np.flatnonzero(own)[:_MOST_LEADS], *np.flatnonzero(along)[: 2 * _MOST_LEADS]]
    return [np.arange(len(own)) == meter for meter in meters]


def _first_guesses(tried: Explanations, minimiser: Minimiser) -> Iterator[list[Flags]]:
    """The sets to try next, the cheapest ways first. An empty list asks only for a look at what was tried so far."""
    window = tried.window
    plain = tried.plain
    if len(tried.solved) > 1 or window.periods > 1 or (plain and fits_well(plain)):
        yield []
    if window.periods == 1 and (impossible := _beyond_bounds(tried)).any():
        yield [impossible]
    # A percentage of nothing is so small a sigma that a dead meter can hold the whole plant still.
    zeros = _reading_nothing(tried) & (tried.beliefs.relative_width[0] > 0)
    if window.periods == 1 and zeros.any():
        _grow(tried, [zeros])
        yield []
    linearised = tried.at_the_readings
    if linearised:
        culprits = eliminated(linearised, tried)
        if culprits.sum() > 1:  # several may only be what a poor point makes of one
            yield from _lone_culprits(tried, linearised)
        yield [culprits]
    elif window.periods == 1:  # a reading of 0 may lie where a formula has no value, as a density's does
        yield [np.arange(len(zeros)) == meter for meter in np.flatnonzero(_reading_nothing(tried))[:_MOST_LEADS]]
    yield []
    if plain and window.periods == 1 and tried.look_at(plain) and plain.hides:
        tried.attempt_running(behind_stopped_flows(plain), plain)
        yield []
    robust = minimiser.local.minimise(window, Cauchy()._loss)
    if robust.solved[0]:
        errors = np.abs(window.gaps(robust.points, robust.values)[0]) / window.flat_sigma[0]
        tried.attempt([(errors > _REJECTED) & np.isfinite(tried.beliefs.log_odds[0])], replace(robust, hidden=None))
        yield []
    if window.periods == 1:
        yield leads(linearised)


def _lone_culprits(tried: Explanations, linearised: Linearised) -> Iterator[list[Flags]]:
    """The meters that seem dead, and the worst one."""
    for suspect in _at_a_limit(tried, linearised) + leads(linearised)[:1]:
        tried.attempt([suspect])
        found = tried.get(suspect)
        if found and found.solutions.objective[0] < linearised.fit.dof[0]:
            yield []


def _grow(tried: Explanations, sets: list[Flags]) -> None:
    """Solve without each of these sets, and then without the further culprits that its own answer shows.

    The first of two gross faults leaves a poor fit, but a point at which the second can be seen.
    """
    tried.attempt(sets)
    for found in filter(None, map(tried.get, sets)):
        if linearised := tried.look_at(found):
            culprits = eliminated(linearised, tried)
            tried.attempt([culprits, *_likely_faults(linearised, tried, culprits)], found)


def _cheapest_lone_faults(tried: Explanations) -> list[Flags]:
    lone = [each for each in tried.solved if each.left_out.sum() == 1]
    return [each.left_out for each in sorted(lone, key=lambda each: each.cost)[:_MOST_GROWN]]


def _likely_faults(linearised: Linearised, tried: Explanations, culprits: Flags) -> list[Flags]:
    """The set that is likelier than not in the linear model, if elimination may have taken too many `culprits`."""
    if not 1 < culprits.sum() <= _MOST_WEIGHED:
        return []
    posterior = weigh(linearised.fit, linearised.gaps, tried.beliefs, linearised.limits_in_force)
    return [np.asarray(posterior.probability[0] > 0.5)]


def _reading_nothing(tried: Explanations) -> Flags:
    """The meters that read about 0, as dead ones do."""
    beliefs = tried.beliefs
    possible = np.isfinite(tried.window.flat_sigma[0]) & np.isfinite(beliefs.log_odds[0])
    return np.asarray(possible & (np.abs(beliefs.readings[0]) < NOISE * beliefs.sigma[0]))


def _beyond_bounds(tried: Explanations) -> Flags:
    """Of a lone period's flat list: the meters that read what their variables cannot be."""
    window = tried.window
    direct, state = window.plant.equations.direct, window.state
    beyond = np.maximum(state.lower[direct] - window.readings, window.readings - state.upper[direct])
    impossible = (beyond > _REJECTED * window.sigma) & window.measured & (direct >= 0)
    return np.asarray(window.flat(impossible)[0] & np.isfinite(tried.beliefs.log_odds[0]))


def _at_a_limit(tried: Explanations, linearised: Linearised) -> list[Flags]:
    """The meters that read about 0, and that no other meter bears out; each as a set."""
    dead = _reading_nothing(tried) & ~(_borne_out(linearised) & (linearised.z[0] < _REJECTED))
    return [np.arange(len(dead)) == meter for meter in np.flatnonzero(dead)[:_MOST_LEADS]]


def _borne_out(linearised: Linearised) -> Flags:
    """Of a lone row's flat list: the meters whose values the others know nearly as well as they do."""
    return np.asarray(linearised.fit.precision[0] * linearised.fit.sigma[0] ** 2 > _WELL_CHECKED)


def _refined(tried: Explanations) -> bool:
    """Eliminate again at the best answer so far, while that changes it. Returns whether it then suffices."""
    for _ in range(_MOST_ROUNDS):
        best = tried.best()
        if best is None or best.linearised is None:
            return False
        sets = [eliminated(best.linearised, tried)]
        if tried.window.periods > 1:
            sets.append(tried.cheapest_of_each_period(tried.solved))
        elif best.trickles.any() or best.hides:
            tried.attempt_running(behind_stopped_flows(best), best)
            if tried.best() is not best:
                continue
        if tried.window.periods == 1:
            sets += _likely_faults(best.linearised, tried, best.left_out)
        if all(map(tried.has_tried, sets)):
            break
        tried.attempt(sets, best)
    best = tried.best()
    if best is None or not tried.suffices(best):
        return False
    # Several faults may only be what a poor point makes of one, so the search goes on.
    return bool(best.left_out.sum() <= max(tried.window.periods, int(_FEW_FAULTS * best.left_out.size)))


def _running(tried: Explanations) -> Explanation | None:
    """The best explanation that hides nothing behind a stopped flow."""
    return next((each for each in tried.within_reach() if not each.hides), None)
