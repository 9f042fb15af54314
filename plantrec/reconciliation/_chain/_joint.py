"""Many periods as one large plant, and its answer as each period's again."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, VarList, is_potentially_variable
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.core.expr.numvalue import as_numeric

from plantrec._arrays import Flags, Floats, Indices
from plantrec._errors import InputError, listing
from plantrec._tags import tag
from plantrec._translate import plain_sum, written_in
from plantrec.measurements._correlation import Correlation
from plantrec.measurements._periods import Period
from plantrec.model._equations import MOST_DENSE, MOST_UNKNOWNS, Equations
from plantrec.model._inventory import Inventory, is_leaf
from plantrec.reconciliation._chain._tanks import Tanks
from plantrec.reconciliation._judgement import FaultModel, Verdicts, median_factor
from plantrec.reconciliation._record import Solved
from plantrec.reconciliation.methods._method import Values
from plantrec.solvers._problem import Problem
from plantrec.solvers._system import System

_SPARSE_BEYOND = 300  # unknowns; a chain is so thinly linked that sparse matrices pay early
_STOCK_FAULT = 0.005  # of its largest reading: the least unit in which a stock's faults are counted
_FEWEST_CHANGES = 4
_LASTING_PRIOR = 0.5
_MOST_CORRELATED = 20_000_000  # readings times common errors


@dataclass(frozen=True, eq=False)
class Link:
    """A period that was solved by itself. `tied` says which tanks open with the stock of the link before it."""

    alone: Solved
    system: System  # of the model with its own meters only
    period: Period
    tied: Flags
    lasting: Floats  # for each meter, the size of a fault that the history finds on it, or 0


def check_size(problem: Problem, *, sparse: bool) -> None:
    periods, equations = len(problem.periods), problem.equations
    limit = MOST_UNKNOWNS if sparse and not equations.shared else MOST_DENSE
    why = "" if limit == MOST_UNKNOWNS else " with parameters" if equations.shared else " for this estimator"
    most = limit // equations.own
    if problem.correlation.common.size:
        most = min(most, int(np.sqrt(_MOST_CORRELATED / problem.correlation.common.size)))
    if periods > most:
        raise InputError(
            f"tanks tie the {periods:,} periods into one problem, and this plant can have {most:,}{why}. "
            "Average them into longer periods, or split the data."
        )


class Joint:
    def __init__(self, tanks: Tanks, alone: Problem, links: Sequence[Link]) -> None:
        self._tanks, self._links, self._template = tanks, links, alone.equations
        self._count = len(alone.equations.meters) - len(tanks.carried)
        # A carried reading serves only where the period that it belongs to is not here.
        self._meters = [
            np.concatenate(
                [
                    np.arange(self._count),
                    tanks.carried[~np.isnan(link.alone.period.centre[tanks.carried]) & ~link.tied.any()],
                ]
            )
            for link in links
        ]
        self._starts = np.cumsum([0, *map(len, self._meters)])
        self._places = self._number_unknowns()
        equations = Equations(self._inventory(alone), large_beyond=_SPARSE_BEYOND)
        state = equations.state(alone.state.prior, alone.state.prior_sigma)
        self.problem = Problem(
            equations, state, self._correlation(alone.correlation), [self._period()], _sigmas_hold(links)
        )

    def split(self, whole: Solved) -> Iterator[Solved]:
        """The tests of a period as a whole, and its imbalances, stay those that it had by itself."""
        template, equations, values = self._template, self.problem.equations, whole.values
        unknowns, results = len(equations.unknowns), np.arange(len(template.results))
        groups, rivals = (
            self._by_period(each) for each in ([group for group, _ in whole.verdicts.groups], values.rivals)
        )
        for index, (link, places) in enumerate(zip(self._links, self._places, strict=True)):
            own = slice(self._starts[index], self._starts[index] + self._count)
            outputs = [
                places,
                unknowns + np.arange(own.start, own.stop),
                unknowns + len(equations.meters) + index * len(results) + results,
            ]
            chances = [(members, whole.verdicts.groups[number][1]) for number, members, _ in groups[index]]
            shared = [
                others for number, _, others in groups[index] if others and whole.verdicts.groups[number][1] > 0.5
            ]
            found = Values(
                link.system.at(values.local.point[places]),
                values.scale[places],
                values.sigma[np.concatenate(outputs)],
                [members for _, members, _ in rivals[index] if len(members) > 1],
                [f"The fault may be in period {listing(others, most=4, last='or')} instead." for others in shared],
                None if values.flagged is None else values.flagged[own],
            )
            tests = replace(
                link.alone.tests, **{name: getattr(whole.tests, name)[own] for name in ("redundant", "z", "vdi")}
            )
            figures = (
                getattr(whole.verdicts, name)[own] for name in ("probability", "size", "size_sigma", "likelihood_ratio")
            )
            verdicts = Verdicts(
                link.alone.verdicts.imbalances,
                chances,
                whole.verdicts.understated,
                whole.verdicts.sigma_factor,
                *figures,
            )
            yield Solved(link.period, found, tests, verdicts)

    def _period(self) -> Period:
        centre, sigma, fault_scale = (
            np.array([getattr(link.alone.period, name) for link in self._links])
            for name in ("centre", "sigma", "fault_scale")
        )
        # A gauge is precise, but errs widely when it fails. Held to its sigma, one wrong level would be blamed on
        # two opposite faults in the flows before and after it.
        stocks = self._tanks.meters
        largest = np.nan_to_num(np.fmax.reduce(np.abs(centre[:, stocks]), axis=0))
        fault_scale[:, stocks] = np.maximum(fault_scale[:, stocks], _STOCK_FAULT * largest)
        fault_scale = np.maximum(fault_scale, [link.lasting / FaultModel.width for link in self._links])
        rows, meters = np.repeat(np.arange(len(centre)), np.diff(self._starts)), np.concatenate(self._meters)
        return Period.single("", *(each[rows, meters] for each in (centre, sigma, fault_scale)))

    def _by_period(self, groups: Sequence[Indices]) -> list[list[tuple[int, Indices, list[str]]]]:
        """For each period: a group's number, its meters there, and the other periods in which it has some."""
        found: list[list[tuple[int, Indices, list[str]]]] = [[] for _ in self._links]
        owners = np.repeat(np.arange(len(self._links)), np.diff(self._starts))
        for number, group in enumerate(groups):
            periods = list(dict.fromkeys(owners[group].tolist()))
            for period in periods:
                members = group[owners[group] == period] - self._starts[period]
                if len(members := members[members < self._count]):
                    others = [self._links[other].period.label for other in periods[:6] if other != period]
                    found[period].append((number, members, others))
        return found

    def _number_unknowns(self) -> Indices:
        """(periods, the template's unknowns): the place of each in the joint problem."""
        tanks, own = self._tanks, self._template.own
        new = np.ones((len(self._links), own), dtype=bool)
        new[:, tanks.opening] = ~np.array([link.tied for link in self._links])
        places = np.cumsum(new).reshape(new.shape) - 1
        places[1:, tanks.opening] = np.where(
            new[1:, tanks.opening], places[1:, tanks.opening], places[:-1, tanks.closing]
        )
        return np.hstack([places, np.tile(new.sum() + np.arange(self._template.shared), (len(new), 1))])

    def _inventory(self, alone: Problem) -> Inventory:
        template, model = self._template, ConcreteModel()
        inventory, tags = template.inventory, list(template.inventory.meters)
        variables = self._variables(model, alone)
        parameters = variables[len(variables) - template.shared :]
        for variable, its_tag in zip(parameters, template.tags[template.own :], strict=True):
            tag(variable, its_tag)
        conditions = [(each.equality, _copier(each.expression)) for each in inventory.conditions if each.meter is None]
        measured, derived = (
            [_copier(part) for part in inventory.measured],
            [_copier(part) for _, part in inventory.results],
        )
        model.conditions, meters, results, leaks = ConstraintList(), {}, dict[str, Any](), dict[str, Any]()
        parts = [id(part) for part in (*template.unknowns, *template.input_parts)]
        for index, (link, places) in enumerate(zip(self._links, self._places.tolist(), strict=True)):
            inputs = link.alone.values.local.system.state.inputs.tolist()
            here = dict(zip(parts, [*(variables[place] for place in places), *inputs], strict=True))
            for equality, copier in conditions:
                if is_potentially_variable(gap := copier(here)):
                    model.conditions.add(gap == 0 if equality else gap <= 0)
            for meter in self._meters[index].tolist():
                meters[name := f"{tags[meter]} in row {index + 1}"] = twin = copy(inventory.meters[tags[meter]])
                vars(twin)["measures"] = measured[meter](here)
                if link.lasting[meter] and twin.prior != 0:  # or it would be blamed on a gauge that drifts ever further
                    vars(twin)["prior"] = _LASTING_PRIOR
                leaks |= {name: twin} if meter in inventory.leaks else {}  # the copied balance holds its loss already
            results |= {f"{index} {number}": as_numeric(copier(here)) for number, copier in enumerate(derived)}
        return Inventory(model, meters, parameters, results, leaks)

    def _variables(self, model: Any, alone: Problem) -> list[Any]:
        """Each starts from its period's own answer."""
        model.unknowns = VarList()
        start, kind = np.zeros(self._places.max() + 1), np.zeros(self._places.max() + 1, dtype=int)
        start[self._places[::-1]] = [link.alone.values.local.point for link in self._links[::-1]]
        kind[self._places] = np.arange(self._places.shape[1])
        bounds, variables = list(zip(alone.state.lower.tolist(), alone.state.upper.tolist(), strict=True)), []
        for value, which in zip(start.tolist(), kind.tolist(), strict=True):
            variables.append(variable := model.unknowns.add())
            variable.bounds = bounds[which]
            variable.set_value(value, skip_validation=True)
        return variables

    def _correlation(self, single: Correlation) -> Correlation:
        width = single.common.shape[1]
        common = np.zeros((self._starts[-1], width * len(self._links)))
        for index, meters in enumerate(self._meters if width else []):
            common[self._starts[index] : self._starts[index + 1], index * width : (index + 1) * width] = single.common[
                meters
            ]
        return Correlation(single.own[np.concatenate(self._meters)], common)


def _sigmas_hold(links: Sequence[Link]) -> bool:
    """A lasting bias fails a balance in every period, as sigmas that are too small do; but it hardly changes."""
    found = [link.alone.verdicts.imbalances for link in links]
    changes = np.abs(np.diff([np.copysign(each.z, each.before) for each in found], axis=0)) / np.sqrt(2)
    return bool(np.isfinite(changes).sum() >= _FEWEST_CHANGES and not median_factor(changes[np.isfinite(changes)], 0))


def _copier(expression: Any) -> Callable[[dict[int, Any]], Any]:
    """What writes an expression in other variables and numbers. Most are plain sums, which need no walk."""
    if is_leaf(expression):
        return lambda here: here[id(expression)]
    if (terms := plain_sum(expression)) and not any(part.fixed for part, _ in terms):
        return lambda here: LinearExpression([factor * here[id(part)] for part, factor in terms])
    return partial(written_in, expression)
