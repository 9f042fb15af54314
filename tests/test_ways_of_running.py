"""Threads, workers, progress and the encoder of long results change no answer."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import tank_farm

import plantrec as pr

BLENDER = """
title = "Mélange 混合 🧪"
[streams]
"süß" = { to = "cuve" }
"水" = { to = "cuve" }
mixed = { from = "cuve", to = "pump" }
sent = { from = "pump" }
[variables]
"Δp" = {}
[equations]
friction = "`Δp` = LAW"
[meters]
"süß" = { sigma = 0.5 }
"水" = { sigma = 0.8 }
mixed = { sigma = 1 }
"🧪" = { measures = "sent", sigma = 1 }
"Δp" = { sigma = 0.3 }
valve = { measures = "mixed", exact = true }
[data]
file = "readings.csv"
label = "lot"
"""
LAWS = {"linear": "sent / 10", "curved": "sent^2 / 1000"}
UNSOLVED = 7


def blends(count):
    """With missing readings, gross faults, and one period whose exact flow is negative."""
    rng, tags = np.random.default_rng(0), ["süß", "水", "mixed", "🧪", "Δp"]
    readings = pd.DataFrame(rng.normal([30, 70, 100, 100, 10], [0.5, 0.8, 1, 1, 0.3], (count, 5)), columns=tags)
    readings.loc[3::17, "mixed"] += 15
    readings = readings.mask(rng.random(readings.shape) < 0.03)
    readings.loc[5, ["süß", "水"]] = np.nan
    readings.loc[UNSOLVED, "valve"] = -4
    readings.insert(0, "lot", [f"партия «{chr(0x1F600 + row % 50)}» {row}" for row in range(count)])
    return readings


@pytest.fixture
def blender(write):
    return lambda law, count: write(BLENDER.replace("LAW", LAWS[law]), blends(count).to_csv(index=False))


@pytest.mark.parametrize("solver", ["auto", "casadi"])
def test_threads_that_share_a_reconciler_get_the_answers_of_one(blender, solver):
    case, rows = pr.load_case(blender("curved", 12)), blends(12).drop(columns="lot")
    reconciler = pr.Reconciler(case.model, case.meters)

    def solve(row):
        estimator = ["wls", "bayes", "cauchy"][row % 3]
        return reconciler.solve(rows[row : row + 1], estimator=estimator, solver=solver).to_dict()

    with ThreadPoolExecutor(4) as pool:  # first, so that the threads also meet whatever is compiled on first use
        together = list(pool.map(solve, range(12)))
    assert together == [solve(row) for row in range(12)]


def test_two_workers_give_the_json_of_one(blender, command):
    path = blender("curved", 60)  # enough for two chunks of work
    alone, shared = (command("run", path, "--json", "--workers", workers) for workers in (1, 2))
    assert alone.status == shared.status == 1
    assert shared.out == alone.out
    seen = []
    result = pr.load_case(path).run(workers=2, progress=lambda *counts: seen.append(counts))
    assert result.to_dict() == alone.json
    assert_progress(seen, 60)


def assert_progress(seen, total):
    done, totals = zip(*seen, strict=True)
    assert set(totals) == {total}
    assert list(done) == sorted(done)
    assert done[-1] == total


FARMS = {
    "tanks": tank_farm.CASE,
    "no tanks": tank_farm.CASE.replace('{ kind = "tank" }', "{}").split("LA =")[0],
    "a parameter": tank_farm.CASE + '[parameters]\nshare = {}\n[equations]\nsplit = "draw = share * middle"',
    "a part of its own": tank_farm.CASE + "air = { sigma = 1, value = 20 }\n[variables]\nair = {}",
    "a parameter that nothing uses": tank_farm.CASE + "[parameters]\nspare = { prior = 1, prior_sigma = 1 }",
}


@pytest.mark.parametrize("farm", FARMS)
def test_progress_rises_to_the_number_of_periods(write, farm):
    seen, case = [], pr.load_case(write(FARMS[farm]))
    readings = tank_farm.truth_and_readings(9)[1].filter(case.meters)
    case.run(data=readings, estimator="wls", progress=lambda *counts: seen.append(counts))
    assert_progress(seen, 9)


def test_progress_is_shown_beside_the_json_and_not_in_it(blender, command, monkeypatch):
    monkeypatch.setattr("plantrec.cli._progress._SECONDS_BETWEEN_LINES", -1)  # so that short work shows it too
    finished = command("run", blender("curved", 20), "--json")
    assert len(finished.json["periods"]) == 20
    assert "20 of 20 periods" in finished.err


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.mark.parametrize(
    ("law", "estimator", "count"), [("linear", "bayes", 10), ("linear", "bayes", 450), ("curved", "wls", 450)]
)
def test_the_saved_json_is_the_result(blender, tmp_path, law, estimator, count):
    result, path = pr.load_case(blender(law, count)).run(estimator=estimator), tmp_path / "result.json"
    result.save(path)
    saved = json.loads(path.read_text(encoding="ascii"), parse_constant=refuse)
    assert json.dumps(saved) == json.dumps(result.to_dict())  # as text, since True == 1 == 1.0
    assert [period["label"] for period in saved["periods"]] == blends(count)["lot"].tolist()
    assert [row for row, period in enumerate(saved["periods"]) if period["status"] != "converged"] == [UNSOLVED]
    assert saved["periods"][5]["meters"]["水"]["reading"] is None
    loaded = pr.load_result(path)
    assert loaded.to_dict() == saved
    for name in ("variables", "meters", "balances", "periods", "faults"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
