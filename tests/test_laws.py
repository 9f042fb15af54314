"""Laws that hold on any plant, tried on random ones with a known truth. The readings are simulated.

`trial_of(kind)` gives the plant, readings and faults behind a failure. scripts/hunt.py tries many more plants.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from random_plants import KINDS, Trial, random_trial

import plantrec as pr

STREAMS = 10
SEED = 0
ROWS = 6
SAME_VALUE = 0.05  # sigmas
SAME_PROBABILITY = 0.02
ROUNDING = 1e-6  # added to each sigma, so that a solver's last digits are no difference
PIPES = 600  # over a thousand unknowns, where dense algebra no longer pays
CLEAN_ROWS = 30

ALONE = [name for name, kind in KINDS.items() if not kind.tanks]
SHUT = [name for name, kind in KINDS.items() if kind.shut_lines]
ONE_OF_EACH = ["flows", "flows-shut", "flows-tanks", "assays", "assays-shut", "assays-tanks", "heat"]
LOSSES = {"cauchy": pr.estimators.Cauchy(), "hampel": pr.estimators.Hampel()}
UNDER_EACH_ESTIMATOR = [(kind, "bayes") for kind in KINDS] + [(kind, "hampel") for kind in ONE_OF_EACH]


@cache
def trial_of(kind: str) -> Trial:
    return random_trial(kind, STREAMS, SEED, rows=ROWS)


@cache
def periods_of(kind: str, estimator: str) -> list[dict]:
    return solved(trial_of(kind).solve(estimator))


def solved(result: pr.Result) -> list[dict]:
    periods = result.to_dict()["periods"]
    assert not {period["label"]: period["message"] for period in periods if period["status"] != "converged"}
    return periods


def agree(first: float | None, second: float | None, tolerance: float) -> bool:
    if first is None or second is None:
        return first is second
    return abs(first - second) <= tolerance


def differences(periods: list[dict], others: list[dict]) -> list[str]:
    """The values and probabilities of `periods` that `others` do not repeat. The others may hold more."""
    found = []
    for row, (period, other) in enumerate(zip(periods, others, strict=False)):
        for name, entry in period["variables"].items():
            value, again = entry["value"], other["variables"][name]["value"]
            sigma = (entry["sigma"] or 0) + ROUNDING
            if not agree(value, again, SAME_VALUE * sigma):
                found.append(f"row {row}: {name} was {value} ± {sigma:.2g}, and is {again}")
        for tag, entry in period["meters"].items():
            probability, again = entry["fault_probability"], other["meters"][tag]["fault_probability"]
            if not agree(probability, again, SAME_PROBABILITY):
                found.append(f"row {row}: {tag} was faulty with probability {probability}, and is with {again}")
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_of_a_random_plant_needs_no_adjustment(kind):
    plant = trial_of(kind).plant
    periods = solved(Trial(plant, plant.truth[list(plant.meters)]).solve("wls"))
    for row, period in enumerate(periods):
        for tag, meter in period["meters"].items():
            assert meter["reconciled"] == pytest.approx(plant.truth.loc[row, tag], abs=0.01 * meter["reading_sigma"])


@pytest.mark.parametrize("kind", ["flows", "flows-tanks", "assays", "assays-thin", "heat", "heat-tanks"])
def test_sigmas_at_the_truth_are_those_of_the_linearised_balances(kind):
    plant, row = trial_of(kind).plant, 2
    variables = solved(Trial(plant, plant.truth[list(plant.meters)]).solve("wls"))[row]["variables"]
    for name in plant.linearised.names:
        sigma = variables[name]["sigma"]
        assert (np.inf if sigma is None else sigma) == pytest.approx(plant.linearised.sigma(row, name), rel=0.01), name


@pytest.mark.parametrize("kind", ONE_OF_EACH)
@pytest.mark.parametrize("estimator", ["bayes", "hampel"])
def test_unconnected_streams_change_nothing(kind, estimator):
    padded = solved(trial_of(kind).solve(estimator, padding=PIPES))
    assert not differences(periods_of(kind, estimator), padded)


@pytest.mark.parametrize(("kind", "estimator"), UNDER_EACH_ESTIMATOR)
def test_the_order_of_streams_and_meters_changes_nothing(kind, estimator):
    shuffled = solved(trial_of(kind).solve(estimator, shuffle=1))
    assert not differences(periods_of(kind, estimator), shuffled)


@pytest.mark.parametrize(("kind", "estimator"), [each for each in UNDER_EACH_ESTIMATOR if each[0] in ALONE])
def test_more_clean_rows_change_nothing_where_periods_are_taken_alone(kind, estimator):
    trial, rng = trial_of(kind), np.random.default_rng(SEED)
    truth = trial.plant.truth.sample(CLEAN_ROWS, replace=True, random_state=rng)
    clean = {tag: rng.normal(truth[tag], meter.sigma_at(truth[tag])) for tag, meter in trial.plant.meters.items()}
    longer = replace(trial, readings=pd.concat([trial.readings, pd.DataFrame(clean)], ignore_index=True))
    assert not differences(periods_of(kind, estimator), solved(longer.solve(estimator)))


def objective(loss, period: dict, values) -> float:
    read = {tag: meter for tag, meter in period["meters"].items() if meter["reading"] is not None}
    return sum(
        float(loss.rho((meter["reading"] - values[tag]) / meter["reading_sigma"])) for tag, meter in read.items()
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("estimator", LOSSES)
def test_the_answer_costs_no_more_than_the_truth(kind, estimator):
    """The truth obeys the balances and bounds, so an answer that costs more is not the minimum."""
    plant, loss, excess = trial_of(kind).plant, LOSSES[estimator], []
    for row, period in enumerate(periods_of(kind, estimator)):
        answer = {tag: meter["reconciled"] for tag, meter in period["meters"].items()}
        excess.append(objective(loss, period, answer) - objective(loss, period, plant.truth.loc[row]))
    if plant.tanks:  # their periods share one objective
        excess = [sum(excess)]
    assert max(excess) <= ROUNDING, excess


@pytest.mark.parametrize("kind", KINDS)
def test_the_value_of_a_suspect_is_corrected(kind):
    """A reading moves by its fault's probability times its size, and by least squares' share of what is left."""
    for row, period in enumerate(periods_of(kind, "bayes")):
        for tag, meter in period["meters"].items():
            if not meter["suspect"] or meter["group"]:
                continue
            size, probability = meter["fault_size"], meter["fault_probability"]
            share_moved = (meter["reading"] - meter["reconciled"]) / size
            slack = 0.1 + meter["fault_sigma"] / abs(size)  # a tenth for a model that bends
            assert probability - slack <= share_moved <= 1 + slack, (row, tag, meter)


@pytest.mark.parametrize("kind", SHUT)
def test_a_shut_line_is_no_fault(kind):
    rows = 40 if KINDS[kind].carries else 200
    result = random_trial(kind, STREAMS, SEED, rows=rows, faults=()).solve()
    with_suspects = [period["label"] for period in solved(result) if period["faults"]]
    assert len(with_suspects) <= 0.15 * rows  # chance gives about one period in twenty
    assert not [episode for episode in result.to_dict()["history"] if episode["kind"] != "spike"]


@pytest.mark.parametrize(("kind", "estimator"), UNDER_EACH_ESTIMATOR)
def test_no_flow_is_known_exactly(kind, estimator):
    """No meter is exact and no flow is fixed, so each has a sigma, even where it rests on its bound."""
    streams = trial_of(kind).plant.streams
    for row, period in enumerate(periods_of(kind, estimator)):
        flows = {name: period["variables"][name] for name in streams}
        exact = [name for name, flow in flows.items() if flow["value"] is not None and not flow["sigma"] > ROUNDING]
        assert not exact, (row, trial_of(kind).faults.get(row))
