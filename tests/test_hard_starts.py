"""From a missing or poor start, a solve finds the true minimum, or fails and names the start that it needs."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import least_squares

import plantrec as pr


@pytest.fixture
def run(tmp_path):
    def solved(text, columns=None):
        if columns:
            rows = [",".join(map(repr, map(float, row))) for row in zip(*columns.values(), strict=True)]
            (tmp_path / "data.csv").write_text("\n".join([",".join(columns), *rows]), encoding="utf-8")
            text += '\n[data]\nfile = "data.csv"\n'
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        return pr.load_case(tmp_path / "case.toml").run(estimator="wls")

    return solved


def table(name, entries):
    return f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in entries.items())


def model(variables, equations):
    return table("variables", variables) + table("equations", {f"e{k}": json.dumps(e) for k, e in enumerate(equations)})


def antoine(kelvin):
    return 10 ** (4.01814 - 1203.835 / (kelvin - 53.226))


LOG_MEAN = "Q = 12 * ((hot - out) - (left - cold)) / log((hot - out) / (left - cold))"
ACID = ["H * OH = 1e-14", "H * A = 1.8e-5 * HA", "A + HA = total", "H = A + OH", "pH = -log10(H)"]
PROTONS = max(np.roots([1, 1.8e-5, -1.8e-5 * 0.1 - 1e-14, -1.8e-19]).real)
# Equations, what is read (without error, at a sigma of 0.1 %), and the true value and bounds of each unknown.
LAWS = {
    "antoine": (["log10(P) = 4.01814 - 1203.835 / (T - 53.226)"], {"P": antoine(373)}, {"T": (373, 0, 700)}),
    "antoine in Pa and °C": (
        ["P = 133.322 * 10 ** (8.07131 - 1730.63 / (233.426 + T))"],
        {"P": 133.322 * 10 ** (8.07131 - 1730.63 / 228.426)},
        {"T": (-5, -273, 400)},
    ),
    "arrhenius": (["k = 3e9 * exp(-7800 / T)"], {"k": 3e9 * math.exp(-7800 / 354)}, {"T": (354, 0, 5000)}),
    "a tiny rate": (["k = 2e3 * exp(-3e4 / T)"], {"k": 2e3 * math.exp(-3e4 / 900)}, {"T": (900, 0, 5000)}),
    "a chain of laws": (
        ["X = k * 40 / (1 + k * 40)", "k = 1e7 * exp(-9000 / T)", "log(P) = 11 - 3800 / (T - 45)"],
        {"X": 1 / (1 + math.exp(9000 / 450) / 4e8), "P": math.exp(11 - 3800 / 405)},
        {"T": (450, 0, 2000), "k": (1e7 * math.exp(-20), 0, 1e3)},
    ),
    "log mean": (
        [LOG_MEAN],
        {"Q": 12 * (3 - 40) / math.log(3 / 40), "hot": 450, "left": 340, "cold": 300},
        {"out": (447, 0, 1000)},
    ),
    "orifice": (
        ["F = 0.02 * sqrt(850 * (p1 - p2))"],
        {"F": 0.02 * 850**0.5 * 50, "p2": 4e6},
        {"p1": (4002500, 0, 1e7)},
    ),
    "equilibrium": (
        ["log(K) = 4577.8 / T - 4.33", "K * (1 - x) * (2 - x) = x * x"],
        {"x": 0.8},
        {"T": (4577.8 / (4.33 + math.log(0.64 / 0.24)), 0, 3000), "K": (0.64 / 0.24, 0, 1e6)},
    ),
    "radiation": (["q = 5.67e-8 * (T**4 - 300**4)"], {"q": 5.67e-8 * (1500**4 - 300**4)}, {"T": (1500, 0, 4000)}),
    "a weak acid from its pH": (
        ACID,
        {"pH": -math.log10(PROTONS)},
        {"total": (0.1, 0, 10), "H": (PROTONS, 0, 1)} | dict.fromkeys(["OH", "A", "HA"], (None, 0, 10)),
    ),
    "a weak acid's pH": (
        ACID,
        {"total": 0.1},
        {"pH": (-math.log10(PROTONS), 0, 14)} | dict.fromkeys(["H", "OH", "A", "HA"], (None, 0, 10)),
    ),
    "two temperatures at once": (
        ["a = 1e8 * exp(-8000 / T) + 1e8 * exp(-8000 / U)", "U = T + rise"],
        {"a": 1e8 * (math.exp(-20) + math.exp(-8000 / 430)), "rise": 30},
        {"T": (400, 0, 2000), "U": (430, 0, 2000)},
    ),
    "the root that another meter picks": (
        ["y = (x - 40) ** 2", "z = exp(x / 20)"],
        {"y": 900, "z": math.exp(3.5)},
        {"x": (70, -100, 100)},
    ),
}


@pytest.mark.parametrize("bounded", [False, True], ids=["free", "bounded"])
@pytest.mark.parametrize("law", LAWS)
def test_an_unread_variable_needs_no_start(law, bounded, run):
    equations, readings, unknowns = LAWS[law]
    variables = dict.fromkeys(readings, "{}")
    for name, (_, lower, upper) in unknowns.items():
        variables[name] = f"{{ lower = {lower}, upper = {upper} }}" if bounded else "{}"
    meters = {name: f"{{ value = {value}, sigma = {value / 1000} }}" for name, value in readings.items()}
    result = run(model(variables, equations) + table("meters", meters))
    assert result.converged, result.periods["message"].iloc[0]
    for name, truth in (readings | {name: entry[0] for name, entry in unknowns.items() if entry[0]}).items():
        assert result.variables.loc[name, "value"] == pytest.approx(truth, rel=1e-5)


def test_a_reading_beyond_a_formulas_reach_is_never_met_at_infinity(run):
    text = model({"X": "{}", "k": "{ lower = 0 }"}, ["X = k / (1 + k)"])
    result = run(text + table("meters", {"X": "{ value = 1.2, sigma = 0.01 }"}))
    if result.converged:
        assert not abs(result.variables.loc["k", "value"]) > 1e12
    else:
        assert "k" in result.periods["message"].iloc[0].split("give")[1].replace(".", " ").split()


def test_a_failure_names_the_start_that_it_needs(run):
    text = model({"y": "{}", "angle": "{}"}, ["y = log(-1 - angle**2)"])
    result = run(text + table("meters", {"y": "{ value = 1, sigma = 0.1 }"}))
    assert not result.converged
    assert "for angle" in result.periods["message"].iloc[0]


# A formula, the range of x, the true parameters, and poor starts.
CURVES = {
    "arrhenius": ("a * exp(-b / x)", (330, 410), {"a": 4e6, "b": 6200}, (1, 1000)),
    "antoine": ("exp(a - b / (x + c))", (300, 450), {"a": 23.2, "b": 3816, "c": -46}, (1, 1, 1)),
    "saturation": ("a * (1 - exp(-b * x))", (1e3, 4e4), {"a": 2e-3, "b": 8e-5}, (1, 1)),
    "power": ("a * x ** b", (1e4, 1e6), {"a": 0.023, "b": 0.8}, (100, -2)),
    "logistic": ("a / (1 + exp(b - c * x))", (5, 80), {"a": 72, "b": 2.6, "c": 0.067}, (1, 1, 5)),
    "peak": ("a * exp(-((x - b) / c) ** 2)", (400, 500), {"a": 3, "b": 451, "c": 12}, (1, 600, 10)),
}


@pytest.mark.parametrize(("started", "generosity"), [(False, 1), (True, 1), (True, 300)])
@pytest.mark.parametrize("curve", CURVES)
def test_a_fit_from_afar_equals_scipys_from_the_truth(curve, started, generosity, run):
    formula, span, truth, starts = CURVES[curve]
    x = np.linspace(*span, 12)

    def predicted(values):
        return eval(formula, {"exp": np.exp, "x": x, **dict(zip(truth, values, strict=True))})

    noise = predicted(truth.values()).max() / 300
    y = predicted(truth.values()) + np.random.default_rng(0).normal(0, noise, len(x))
    best = least_squares(lambda values: (predicted(values) - y) / noise, list(truth.values()), x_scale="jac")
    parameters = {
        name: f"{{ start = {start} }}" if started else "{}" for name, start in zip(truth, starts, strict=True)
    }
    meters = {"x": "{ exact = true }", "y": f"{{ sigma = {generosity * noise} }}"}
    text = model({"x": "{}", "y": "{}"}, [f"y = {formula}"]) + table("parameters", parameters) + table("meters", meters)
    result = run(text, {"x": x, "y": y})
    assert result.converged, result.periods["message"].iloc[0]
    assert result.global_test["statistic"] * generosity**2 == pytest.approx(2 * best.cost, rel=1e-3)


@pytest.mark.parametrize("sigma", [17.088, 1000])
def test_nists_boxbod_from_its_far_start(sigma, run):
    """Data and certified values: NIST Statistical Reference Datasets, nonlinear regression, BoxBOD."""
    text = model({"x": "{}", "y": "{}"}, ["y = b1 * (1 - exp(-b2 * x))"])
    text += table("parameters", {"b1": "{ start = 1 }", "b2": "{ start = 1 }"})
    text += table("meters", {"x": "{ exact = true }", "y": f"{{ sigma = {sigma} }}"})
    result = run(text, {"x": [1, 2, 3, 5, 7, 10], "y": [109, 149, 149, 191, 213, 224]})
    assert result.parameters["value"].tolist() == pytest.approx([213.80940889, 0.54723748542], rel=1e-5)


@pytest.mark.parametrize("reading", [0.3, 1.2])
def test_a_line_that_reads_near_zero_with_assays_that_disagree_is_shut(reading, run):
    streams = {
        "into": '{ to = "pipe", components = ["A", "B"] }',
        "out": '{ from = "pipe", components = ["A", "B"] }',
    }
    meters = dict.fromkeys(streams, f"{{ value = {reading}, sigma = 0.5 }}")
    meters['"into.fraction.A"'] = "{ value = 0.30, sigma = 0.01 }"
    meters['"out.fraction.A"'] = "{ value = 0.38, sigma = 0.01 }"
    result = run(table("streams", streams) + table("meters", meters))
    assert result.global_test["statistic"] == pytest.approx(2 * (reading / 0.5) ** 2, rel=1e-6)  # flowing, it is 32
    assert result.variables.loc["into", "value"] == 0
