"""Simulated readings. A trial's draw depends on the seed and its own number, and on nothing else."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.flowsheets import Scheduled
from plantrec.reconciliation._reconciler import Reconciler
from plantrec.studies._checks import check_known
from plantrec.studies._faults import Damage, Fault, Targets
from plantrec.studies._leaks import Leaks
from plantrec.studies._scenario import Scenario
from plantrec.studies._truth import Truth

_BLOCK = 50  # trials that share one generator; changing it changes every study's draws


@dataclass(frozen=True, eq=False)
class Draws:
    readings: Floats  # (trials, replicates, meters); NaN for a meter that is left out
    true_readings: Floats  # (trials, meters)
    true_values: Floats  # (trials, variables)
    faulty: Flags  # (trials, meters)
    leaking: dict[str, Flags]  # by "node.leak"


class Simulator:
    """All scenarios and sizes share their random numbers, so the differences between them are sharp."""

    def __init__(self, reconciler: Reconciler, truth: Truth, seed: int, replicates: int) -> None:
        self._truth, self._seed, self._replicates = truth, seed, replicates
        self._correlation, self._leaks = reconciler._engine.plant.correlation, Leaks(reconciler, truth)
        self._logs = list(_logs(reconciler))

    def targets(self, scenario: Scenario) -> Targets:
        truth, nodes = self._truth, list(self._leaks.balances)
        check_known(scenario.unmeasured, truth.meters, "a meter")
        read = {tag: i for i, tag in enumerate(truth.meters) if truth.inexact[i] and tag not in scenario.unmeasured}
        return Targets(read, {node: i for i, node in enumerate(nodes)}, self._leaks.usual)

    def draw(self, scenario: Scenario, faults: Sequence[Fault], trials: range) -> Draws:
        truth, targets = self._truth, self.targets(scenario)
        blocks = range(trials.start // _BLOCK, (trials.stop - 1) // _BLOCK + 1)
        kept = slice(trials.start % _BLOCK, trials.start % _BLOCK + len(trials))
        noise = np.concatenate([self._noise(scenario, block) for block in blocks])[kept]
        damages = [self._damage(faults, targets, block) for block in blocks]
        offsets, factors, losses = (
            np.concatenate([getattr(damage, part) for damage in damages])[kept]
            for part in ("offsets", "factors", "losses")
        )
        true_readings, true_values = (np.tile(part, (len(trials), 1)) for part in (truth.readings, truth.values))
        nodes = [node for node, column in targets.nodes.items() if losses[:, column].any()]
        losses = losses[:, losses.any(axis=0)]
        if (struck := losses.any(axis=1)).any():
            true_readings[struck], true_values[struck] = self._leaks.states(losses[struck], nodes)
        readings = (true_readings[:, None, :] + noise + offsets * truth.sigma) * factors
        readings[:, :, np.isin(truth.meters, list(scenario.unmeasured))] = np.nan
        for columns, branches, period in self._logs:
            readings[:, :, columns] = _as_logged(readings[:, :, columns], branches, period)
        leaking = {f"{node}.leak": column > 0 for node, column in zip(nodes, losses.T, strict=True)}
        return Draws(readings, true_readings, true_values, ((offsets != 0) | (factors != 1)).any(axis=1), leaking)

    def _noise(self, scenario: Scenario, block: int) -> Floats:
        rng, meters = np.random.default_rng([self._seed, block, 0]), len(self._truth.meters)
        own, common = self._correlation.own[:meters], self._correlation.common[:meters]
        parts = meters + common.shape[1]
        scatter = scenario.noise._draw(rng, (_BLOCK, self._replicates, parts))
        offset = rng.standard_normal((_BLOCK, 1, parts))
        scatter, offset = (each[..., :meters] * own + each[..., meters:] @ common.T for each in (scatter, offset))
        return np.asarray(scatter * self._truth.scatter + offset * self._truth.systematic)

    def _damage(self, faults: Sequence[Fault], targets: Targets, block: int) -> Damage:
        shape = _BLOCK, self._replicates, len(self._truth.meters)
        damage = Damage(np.zeros(shape), np.ones(shape), np.zeros((_BLOCK, len(targets.nodes))))
        for number, fault in enumerate(faults, 1):
            fault._plant(np.random.default_rng([self._seed, block, number]), damage, fault._columns(targets))
        return damage


def _logs(reconciler: Reconciler) -> Iterator[tuple[list[int], int, float]]:
    """For each scheduled node: the meters that read its hours, its number of branches, and its period."""
    column = {id(meter.measures): index for index, meter in enumerate(reconciler._engine.meters.values())}
    for _, hours, check in reconciler._engine.equations.inventory.requirements:
        if isinstance(unit := getattr(check, "__self__", None), Scheduled):
            yield [column[id(part)] for part in hours if id(part) in column], len(hours), unit.period


def _as_logged(hours: Floats, branches: int, period: float) -> Floats:
    """However wrong a log is, it has no negative hours, and a full one adds up to the period."""
    hours = np.maximum(hours, 0)
    total = np.nansum(hours, axis=-1, keepdims=True)
    full = np.isfinite(hours).sum(axis=-1, keepdims=True) == branches
    return np.asarray(hours * period / np.where((full & (total > 0)) | (total > period), total, period))
