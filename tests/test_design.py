"""`plantrec check` as a design aid."""

import numpy as np
import pytest
from scipy import stats

import plantrec as pr

PLANT = """
[streams]
F1 = { to = "a" }
F2 = { from = "a" }
F3 = { from = "a", to = "b" }
F4 = { from = "b" }
[results]
sold = "F4"
[meters]
F1 = { sigma = 3 }
F2 = { sigma = 4 }
"""


def test_contributions_are_shares_of_the_variance(command, write):
    sold = command("check", write(PLANT), "--json").json["variables"]["sold"]
    assert (sold["sigma"], sold["contributions"]) == (pytest.approx(5), pytest.approx({"F2": 16 / 25, "F1": 9 / 25}))


def test_the_best_new_meter_does_what_is_promised(command, write):
    best = command("check", write(PLANT), "--json").json["new_meters"][0]
    after = command("check", write(f"{PLANT}{best['measures']} = {{ sigma = {best['sigma']} }}"), "--json").json
    assert best["measures"] in ("F3", "F4")
    assert after["variables"]["sold"]["sigma"] == pytest.approx(5 * (1 - best["narrowing"]))


def test_making_a_value_known_comes_first(command, write):
    assert (
        "it would make F2, F3, F4 and sold known"
        in command("check", write(PLANT.replace("F2 = { sigma = 4 }", ""))).out
    )


def test_the_smallest_detectable_bias_is_caught_nine_times_in_ten(command, write):
    path = write(PLANT + "F4 = { sigma = 1 }")
    bias = command("check", path, "--json").json["meters"]["F4"]["detectable_bias"]
    noise = stats.norm.ppf(np.linspace(0.005, 0.995, 100)) * 26**0.5
    result = pr.load_case(path).run(
        data={"F1": 300 + noise, "F2": 100 + 0 * noise, "F4": 200 + bias + 0 * noise}, estimator="wls"
    )
    assert result.meters.loc["F4", "flagged"].mean() == pytest.approx(0.9, abs=0.011)


def test_a_percentage_of_nothing_gives_no_figures(command, write):
    found = command("check", write(PLANT.replace("sigma = 3", 'sigma = "2%"')), "--json").json
    assert found["variables"]["sold"]["sigma"] is None
    assert "The sigma of F1 is not known yet" in found["warnings"][0]
