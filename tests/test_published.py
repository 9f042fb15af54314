"""Outside answers: twenty published problems, and the paste mixing tank."""

import json
from pathlib import Path

import pytest
import tank_study

import plantrec as pr

PROBLEMS = Path(__file__).parent / "problems"
ANSWERS = json.loads((PROBLEMS / "answers.json").read_text())

# Somsupun (2007), Table 4.2, Hampel.
TANK = {
    "lead_oxide": 799.52,
    "water": 51.31,
    "acid": 61.3,
    "additive_f": 0.51,
    "noro": 241.53,
    "additive_l": 1.05,
    "additive_b": 2.51,
    "additive_c": 1,
    "oil": 1.5,
    "paste": 1085,
    "loss": 75.24,
}


@pytest.mark.parametrize("name", ANSWERS)
def test_least_squares_gives_the_independent_answer(name, route):
    result = pr.load_case(PROBLEMS / f"{name}.toml").run(estimator="wls", solver=route).to_dict()
    period = result["periods"][0]
    assert (period["status"], period["solver"]) == ("converged", route)
    for group, found in (("variables", period["variables"]), ("parameters", result["parameters"])):
        for key, (value, sigma) in ANSWERS[name].get(group, {}).items():
            assert found[key]["value"] == pytest.approx(value, abs=1e-4 * sigma + 1e-8 * abs(value)), key
            assert found[key]["sigma"] == pytest.approx(sigma, rel=1e-4, abs=1e-9), key
    if "global_test" in ANSWERS[name]:
        test = period["global_test"]
        assert [test["statistic"], test["dof"]] == pytest.approx(ANSWERS[name]["global_test"], rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("name", ANSWERS)
def test_the_routes_agree_under_a_redescending_estimator(name, route):
    case = pr.load_case(PROBLEMS / f"{name}.toml")
    found, reference = (case.run(estimator="hampel", solver=solver) for solver in (route, "casadi"))
    assert found.converged
    gap = (found.variables["value"] - reference.variables["value"]).abs()
    assert (gap <= 1e-3 * reference.variables["sigma"] + 1e-9).all()


def test_the_tank_matches_the_thesis(route):
    values = pr.load_case(tank_study.FOLDER / "case.toml").run(estimator="hampel", solver=route).variables["value"]
    assert values["loss"] == pytest.approx(74.8, abs=0.2)
    assert values.to_dict() == pytest.approx(TANK, rel=0.02)


def test_spoiled_batches_hardly_move_the_tank():
    assert tank_study.relative_absolute_errors("hampel").mean() <= 0.65
    assert tank_study.relative_absolute_errors("wls").mean() == pytest.approx(29.6, abs=0.5)
