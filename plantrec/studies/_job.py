"""A study's work, cut into chunks that any process can do in any order."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from plantrec._arrays import Floats
from plantrec._errors import InputError, located
from plantrec.estimators import Estimator
from plantrec.reconciliation._reconciler import Reconciler
from plantrec.reconciliation._trials import Trials, solve_trials
from plantrec.reconciliation.methods._method import Method
from plantrec.studies._draws import Draws, Simulator
from plantrec.studies._scenario import Scenario
from plantrec.studies._source import Builder
from plantrec.studies._tally import Tally, tally
from plantrec.studies._truth import Truth

_BY_TRIAL = ("solved", "value", "sigma", "reconciled", "score", "flagged")


class Chunk(NamedTuple):
    """Some trials of one method in one scenario, at all its sizes."""

    scenario: int
    method: int
    start: int
    stop: int


@dataclass(eq=False)
class Built:
    """Work that carries a plant's description, and builds the plant once in each process."""

    build: Builder

    @cached_property
    def reconciler(self) -> Reconciler:
        return self.build()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(eq=False)
class Job(Built):
    truth: Truth
    scenarios: dict[str, Scenario]
    methods: list[Method]
    seed: int
    replicates: int
    solver: str

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.reconciler, self.truth, self.seed, self.replicates)

    def __call__(self, chunk: Chunk) -> Tally:
        """Each array has the sizes as its first axis."""
        (name, scenario), method = list(self.scenarios.items())[chunk.scenario], self.methods[chunk.method]
        trials, tallies = range(chunk.start, chunk.stop), []
        with located(f"scenario {name}"):
            clean = self._solve(self.simulator.draw(scenario, [], trials), method)
            for _, faults in scenario._variants():
                draws = self.simulator.draw(scenario, faults, trials)
                tallies.append(tally(self.truth, draws, self._solve(draws, method) if faults else clean, clean))
        return {key: np.stack([each[key] for each in tallies]) for key in tallies[0]}

    def _solve(self, draws: Draws, method: Method) -> Trials:
        try:
            return self._solve_rows(draws.readings, method)
        except InputError:  # bad input if perfect readings are refused too; otherwise some trials have failed
            perfect = np.where(np.isnan(draws.readings[:1]), np.nan, self.truth.readings)
            failure = _as_failed(self._solve_rows(perfect, method))
        found = [failure] * len(draws.readings)
        for trial, readings in enumerate(draws.readings):
            with suppress(InputError):
                found[trial] = self._solve_rows(readings[None], method)
        joined: dict[str, Any] = {key: np.concatenate([getattr(each, key) for each in found]) for key in _BY_TRIAL}
        return replace(failure, **joined)

    def _solve_rows(self, readings: Floats, method: Method) -> Trials:
        readings = readings[:, 0] if self.replicates == 1 else readings
        columns = {tag: readings[..., index] for index, tag in enumerate(self.truth.meters)}
        return solve_trials(self.reconciler, columns, method, self.solver)

    def fingerprint(self) -> str:
        """Of all that a chunk's result depends on, taken from the model itself and not from where it came."""
        truth, state = self.truth, (self.seed, self.replicates, self.solver, list(self.scenarios.values()))
        numbers = [_rounded(part) for part in (truth.readings, truth.scatter, truth.systematic, truth.values)]
        methods = [(method._description, _shape(rho_of(method))) for method in self.methods]
        text = repr([version("plantrec"), state, numbers, methods, _model(self.reconciler)])
        return hashlib.sha256(text.encode()).hexdigest()[:16]


def rho_of(method: Method) -> Estimator | None:
    """None for a procedure."""
    return getattr(method, "estimator", None)


def _as_failed(found: Trials) -> Trials:
    arrays = {key: getattr(found, key) for key in _BY_TRIAL}
    blank: dict[str, Any] = {
        key: np.full_like(part, False if part.dtype == bool else np.nan) for key, part in arrays.items()
    }
    return replace(found, **blank)


def _shape(estimator: Estimator | None) -> list[str]:
    """An edited formula keeps its name."""
    return _rounded(estimator.psi(np.geomspace(0.01, 1000, 200))) if estimator else []


def _model(reconciler: Reconciler) -> list[Any]:
    equations, correlation = reconciler._engine.equations, reconciler._engine.plant.correlation
    inventory = equations.inventory
    return [
        [(condition.name, str(condition.expression), condition.equality) for condition in inventory.conditions],
        [(tag, str(m.measures), m._scatter, m._offset, m.exact, m.prior) for tag, m in inventory.meters.items()],
        [(tag.name, str(getattr(part, "expr", part))) for tag, part in inventory.results],
        [(part.name, getattr(part, "bounds", None), part.value) for part in equations.unknowns],
        [(part.name, part.value) for part in equations.input_parts],
        [(each.variable.name, each.prior, each.prior_sigma) for each in reconciler._engine.parameters],
        _rounded(correlation.own),
        _rounded(correlation.common),
    ]


def _rounded(values: Any) -> list[str]:
    """The last digits may differ between machines."""
    return [f"{value:.7g}" for value in np.ravel(values)]
