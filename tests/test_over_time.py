import numpy as np
import pytest
import tank_study
from networks import random_network

import plantrec as pr

NETWORK = random_network(2, paths=14)
SIGMA = dict(zip(NETWORK.names, NETWORK.sigma, strict=True))


def history(edit, rows=150, seed=0, estimator="wls"):
    readings = NETWORK.readings(np.random.default_rng(seed), rows)
    edit(readings, np.arange(rows))
    return NETWORK.reconciler().solve(readings, estimator=estimator)


def add(tag, shape):
    def edit(readings, time):
        readings[tag] += SIGMA[tag] * shape(time)

    return edit


def best_checked(count):
    z = NETWORK.reconciler().solve(dict(zip(NETWORK.names, NETWORK.truth, strict=True))).meters
    return (z["fault_sigma"] / z["reading_sigma"])[z["group"].isna()].nsmallest(count).index.tolist()


FIRST, SECOND = best_checked(2)


@pytest.mark.parametrize("seed", range(3))
def test_clean_periods_have_no_history(seed):
    result = history(lambda *_: None, seed=seed)
    assert (len(result.history), result.warnings) == (0, [])


@pytest.mark.parametrize(
    ("shape", "kind", "began", "ended", "size"),
    [
        (lambda t: 1.5 * (t >= 80), "bias", 81, None, 1.5),
        (lambda t: -1.0 + 0 * t, "bias", 1, None, -1),
        (lambda t: 2.5 * ((t >= 40) & (t < 70)), "bias", 41, 70, 2.5),
        (lambda t: np.maximum(t - 50, 0) / 35, "drift", 52, None, 99 / 35),
        (lambda t: 12.0 * (t == 30), "spike", 31, 31, 12),
    ],
)
def test_each_pattern_is_named_dated_and_sized(shape, kind, began, ended, size):
    (found,) = history(add(FIRST, shape)).to_dict()["history"]
    assert (found["meters"], found["kind"]) == ([FIRST], kind)
    assert int(found["began"]) == pytest.approx(began, abs={"drift": 20, "bias": 5, "spike": 0}[kind])
    assert (found["ended"] and int(found["ended"])) == pytest.approx(ended, abs=5)
    assert found["size"] == pytest.approx(size * SIGMA[FIRST], abs=3 * found["sigma"])


def test_a_frozen_meter_a_bias_and_spikes_together():
    def edit(readings, time):
        add(FIRST, lambda t: 2.0 * (t >= 100))(readings, time)
        add(SECOND, lambda t: 30.0 * (t % 25 == 7))(readings, time)
        readings.loc[60:, "S0"] = readings.loc[60, "S0"]

    found = history(edit).history
    assert found.loc["S0", ["kind", "began"]].tolist() == ["frozen", "61"]
    assert found.loc[FIRST, "kind"] == "bias"
    assert found.loc[SECOND, "kind"].tolist() == ["spike"] * 6
    assert len(found) == 8


def test_coarse_readings_are_not_frozen():
    def edit(readings, _):
        readings["S0"] = (readings["S0"] / (3 * SIGMA["S0"])).round() * 3 * SIGMA["S0"]

    assert "frozen" not in history(edit).history["kind"].tolist()


def test_sigmas_that_are_somewhat_too_small_show_over_many_periods():
    readings = NETWORK.readings(np.random.default_rng(0), 100)
    result = NETWORK.reconciler(factor=0.5).solve(readings, estimator="wls")
    assert result.to_dict()["sigma_factor"] == pytest.approx(2, rel=0.15)
    assert result.history.empty


def test_the_summary_tells_the_story(command, write):
    readings = NETWORK.readings(np.random.default_rng(0), 60)
    add(FIRST, lambda t: 5.0 * (t >= 30))(readings, np.arange(60))
    ends = [
        ", ".join(f'{key} = "{node}"' for key, node in zip(("from", "to"), pair, strict=True) if node)
        for pair in NETWORK.ends
    ]
    lines = ["[streams]", *(f"{tag} = {{ {end} }}" for tag, end in zip(SIGMA, ends, strict=True)), "[meters]"]
    lines += [*(f"{tag} = {{ sigma = {sigma} }}" for tag, sigma in SIGMA.items()), "[data]", 'file = "readings.csv"']
    out = command("run", write("\n".join(lines), readings.to_csv(index=False))).out
    assert f"Over time: {FIRST} has a bias of " in out
    assert "from period 31 on." in out


def test_the_tanks_spoiled_batches_are_named_and_no_clean_one():
    case, clean = pr.load_case(tank_study.FOLDER / "case.toml"), tank_study.clean_readings()
    for size, batches in [(0, []), *tank_study.SETS]:
        named = case.run(data=tank_study.spoil(clean, size, batches)).to_dict()["periods"][0]["spoiled_rows"]
        assert list(map(int, named)) == batches
    assert tank_study.relative_absolute_errors(None).mean() <= 0.3


def test_one_bad_cell_does_not_spoil_its_row():
    case, readings = pr.load_case(tank_study.FOLDER / "case.toml"), tank_study.clean_readings()
    readings.loc[3, "water"] = 500
    result = case.run(data=readings)
    assert result.to_dict()["periods"][0]["spoiled_rows"] == {}
    assert result.variables.loc["water", "value"] == pytest.approx(51.3, abs=0.1)


def test_two_steps_are_not_a_drift():
    found = history(add(FIRST, lambda t: 5.0 * (t >= 20) + 5.0 * (t >= 40)), rows=60).history
    assert found["kind"].tolist() == ["bias", "bias"]
    assert sorted(found["began"].astype(int)) == pytest.approx([21, 41], abs=1)


def test_gaps_neither_hide_a_freeze_nor_date_a_bias_before_its_first_reading():
    def edit(readings, time):
        readings.loc[30:, "S0"] = np.where(time[30:] % 4 == 3, np.nan, readings.loc[30, "S0"])
        add(FIRST, lambda t: np.where(t < 20, np.nan, 4.0))(readings, time)

    found = history(edit, rows=60).history
    assert found.loc[["S0", FIRST], ["kind", "began"]].to_numpy().tolist() == [["frozen", "31"], ["bias", "21"]]


def test_replicates_of_a_plant_that_moves_blame_no_meter():
    rng = np.random.default_rng(1)
    readings = NETWORK.readings(rng, 50).mul(rng.normal(1, 0.08, 50), axis=0)
    result = NETWORK.reconciler().solve(readings, rows="replicates")
    assert result.faults.empty
    assert result.warnings == [warning for warning in result.warnings if "scatter far more" in warning] != []
