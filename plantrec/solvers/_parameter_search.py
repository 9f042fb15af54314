"""Starts for the parameters: Levenberg-Marquardt from many sets of them at once, drawn over many decades.

Parameters that enter linearly, as a prefactor does, are fitted anew after every step (variable projection). That
straightens the long bent valley of a·exp(−b/T), along which other methods crawl.
"""

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.solvers._curvature import curvature_of
from plantrec.solvers._problem import Problem
from plantrec.solvers._reduced import Members, Reduced

_MOST_PERIODS = 80  # enough to show the shape of any curve; IPOPT then fits all of them
_MOST_DRAWN, _FEWEST_DRAWN = 300, 24
_MOST_WORK = 2e6  # entries of the matrices of all drawn sets, which keeps the search to about a second
_FOLLOWED = 1 / 8  # the share of the drawn sets, the best, that are improved
_MOST_STEPS = 200
_HALVING_STEPS = 12  # after each so many steps, the worse half of the drawn sets is given up
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-15, 1e6
_DAMPING_RISE, _DAMPING_FALL = 6.0, 5.0
_SETTLED = 1e-7  # the relative fall of the misfit at which a set has reached its minimum
_SAME_FIT = 1e-4  # the relative difference of two misfits that are one minimum, or mirror images
_MOST_OFFERED = 3
_DECADES_WITH_START, _DECADES_WITHOUT = 3, 7
_OTHER_SIGN = 0.25  # the share of draws that take the sign opposite to the start's


def better_parameters(problem: Problem, points: Floats, scale: Floats, reached: Floats | None) -> list[Floats]:
    """Sets that fit better than the minimum `reached`, if there is one, the best first. `points` are the starts."""
    equations = problem.equations
    count = min(len(points), _MOST_PERIODS)
    order = int(problem.systems[0].movable.sum()) + len(equations.conditions)
    work = _MOST_WORK if reached is None else _MOST_WORK / 10  # a poor fit is most often just a faulty meter
    drawn = min(int(work / (count * max(order, 1) ** 2)), _MOST_DRAWN)
    if drawn < _FEWEST_DRAWN:
        return []
    rng = np.random.default_rng(0)
    chosen = np.sort(rng.choice(len(points), count, replace=False))
    search = _Search(problem, Reduced(problem, points, scale, chosen))
    start = points[0, equations.own :]
    given = np.array([start, start] if reached is None else [start, start, reached])  # the start goes both ways
    try:
        members = search.refitted(np.vstack([given, drawn_parameters(problem, start, drawn, rng)]))
        members = search.refitted(members.parameters)  # a prefactor that was 1e20 too large is lost in rounding
        best_drawn = len(given) + np.argsort(members.misfit[len(given) :])[: int(drawn * _FOLLOWED)]
        members = members[np.concatenate([np.arange(len(given)), best_drawn])]
        to_beat = np.inf if reached is None else search.reduced.at(reached[None, :]).misfit[0]
        search.improve(members, protected=len(given))
    except np.linalg.LinAlgError:
        return []
    if reached is not None and count < len(points):  # the sample's minimum is not quite that of all periods
        to_beat = members.misfit[2]
    return _distinct(members[members.misfit < to_beat * (1 - _SAME_FIT)], start)


def drawn_parameters(problem: Problem, start: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(count, parameters): some near the start and some decades from it, all within the bounds."""
    own, system, shape = problem.equations.own, problem.systems[0], (count, len(start))
    lower, upper = system.lower[own:], system.upper[own:]
    stated = ~np.isnan(problem.state.start[own:]) & (start != 0)
    trusted = stated & (rng.random((count, 1)) < 0.5)  # a start of 1 is often no more than a placeholder
    decades = np.where(trusted, _DECADES_WITH_START, _DECADES_WITHOUT) * rng.random((count, 1))
    drawn = np.where(start != 0, start, 1.0) * 10 ** (decades * rng.uniform(-1, 1, shape))
    drawn *= np.where(rng.random(shape) < _OTHER_SIGN, -1, 1)
    drawn = np.where((drawn < lower) | (drawn > upper), -drawn, drawn)
    between = lower + rng.random(shape) * (upper - lower)
    outside = (drawn < lower) | (drawn > upper)
    evenly = np.isfinite(between) & (outside | (rng.random(shape) < 0.5))
    return np.where(evenly, between, np.where(outside, start, drawn))


def _distinct(members: Members, start: Floats) -> list[Floats]:
    """One set for each minimum. Of mirror images, as when two exponentials swap, the one nearest the start."""
    found: list[Floats] = []
    while len(members.misfit) and len(found) < _MOST_OFFERED:
        tied = members.misfit <= members.misfit.min() * (1 + _SAME_FIT)
        sets = members.parameters[tied]
        distance = (np.abs(sets - start) / (np.abs(sets) + np.abs(start) + 1e-300)).sum(axis=1)
        found.append(sets[distance.argmin()])
        members = members[~tied]
    return found


class _Search:
    def __init__(self, problem: Problem, reduced: Reduced) -> None:
        own, system = problem.equations.own, problem.systems[0]
        self.reduced = reduced
        self._lower, self._upper, self._free = system.lower[own:], system.upper[own:], ~system.held[own:]
        self._linear = _linear_parameters(problem) & self._free

    def refitted(self, parameters: Floats) -> Members:
        """The sets with their linear parameters fitted, wherever that helps."""
        members = self.reduced.at(parameters)
        if self._linear.any():
            stepped = self._stepped(members, self._linear, np.zeros(parameters.shape))
            members.take_better(np.arange(len(parameters)), self.reduced.at(stepped))
        return members

    def improve(self, members: Members, *, protected: int) -> None:
        """Move each set downhill, in place. The first `protected` are never given up.

        Every other set is cautious: it is also held back from changing a parameter by many times its size. A bold one
        crosses decades quickly, but may throw a parameter that has little effect out to where it has none.
        """
        cautious = np.arange(len(members.misfit)) % 2 == 0
        damping = np.full(len(members.misfit), _FIRST_DAMPING)
        going = np.isfinite(members.misfit)
        for count in range(1, _MOST_STEPS + 1):
            places = np.flatnonzero(going)
            if not len(places):
                return
            before = members[places]
            resistance = 1 + cautious[places, None] * _weakness(before)
            stepped = self._stepped(before, self._free, damping[places, None] * resistance * ~self._linear)
            trial = self.refitted(stepped)
            fell = members.take_better(places, trial)
            damping[places] *= np.where(fell, 1 / _DAMPING_FALL, _DAMPING_RISE)
            settled = np.abs(before.misfit - trial.misfit) <= _SETTLED * before.misfit
            going[places] = ~settled & (damping[places] < _MOST_DAMPING)
            if count % _HALVING_STEPS == 0:
                going[_laggards(members, going, protected)] = False

    def _stepped(self, members: Members, moving: Flags, damping: Floats) -> Floats:
        """Marquardt's step, in which each parameter is counted in its effect on the errors."""
        errors, slopes = np.nan_to_num(members.errors), np.nan_to_num(members.slopes)
        gradient = np.einsum("sr,srp->sp", errors, slopes)
        blocked = np.where(gradient > 0, members.parameters <= self._lower, members.parameters >= self._upper)
        slopes = slopes * (moving & ~blocked)[:, None, :]
        length = np.linalg.norm(slopes, axis=1)
        length = np.where(length > 0, length, 1.0)
        slopes = slopes / length[:, None, :]
        normal = slopes.swapaxes(1, 2) @ slopes
        diagonal = np.arange(len(moving))
        normal[:, diagonal, diagonal] += damping + 10 * _LEAST_DAMPING
        steps = -np.linalg.solve(normal, slopes.swapaxes(1, 2) @ errors[:, :, None])[:, :, 0] / length
        return np.asarray(np.clip(members.parameters + steps, self._lower, self._upper))


def _weakness(members: Members) -> Floats:
    """(sets, parameters): the misfit, over the squared change in the errors when a parameter doubles."""
    effect = (members.slopes**2).sum(axis=1) * members.parameters**2
    return np.where(effect > 0, np.minimum(members.misfit[:, None] / effect, 1 / _LEAST_DAMPING), 0.0)


def _laggards(members: Members, going: Flags, protected: int) -> Indices:
    """The worse half of the drawn sets that still move, but never the best of all."""
    drawn = protected + np.flatnonzero(going[protected:])
    worse = drawn[np.argsort(members.misfit[drawn])][len(drawn) // 2 :]
    return np.asarray(worse[members.misfit[worse] > members.misfit.min()])


def _linear_parameters(problem: Problem) -> Flags:
    """Parameters in which, taken together, the equations are linear. Of a product of two, the first is taken."""
    equations, curvature = problem.equations, curvature_of(problem.equations)
    linear = np.zeros(len(equations.unknowns), dtype=bool)
    for column in range(equations.own, len(linear)):
        linear[column] = not (curvature.curved[column] or curvature.partners(linear)[column])
    return linear[equations.own :]
