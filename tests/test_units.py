import pyomo.environ as pyo
import pytest

import plantrec as pr


def one_meter(solve, unit, meter, more=""):
    period = solve(f'[variables]\nx = {{ unit = "{unit}" }}\n{more}[meters]\nm = {{ measures = "x", {meter} }}')[
        "periods"
    ][0]
    return period["variables"]["x"], period["meters"]["m"]


@pytest.mark.parametrize(
    ("unit", "own", "reading", "value", "factor", "more"),
    [
        ("t/h", "lb/h", 10000, 4.5359237, 0.45359237e-3, ""),
        ("t/h", "KG/HR", 500, 0.5, 1e-3, ""),
        ("t/d", "T/H", 2, 48, 24, ""),
        ("t/h", "klb/hr", 1, 0.45359237, 0.45359237, ""),
        ("°C", "°F", 212, 100, 5 / 9, ""),
        ("K", "deg C", 25, 298.15, 1, ""),
        ("degC", "F", -40, -40, 5 / 9, ""),
        ("K", "delta_degF", 9, 5, 5 / 9, ""),
        ("bar", "barg", 2, 3.01325, 1, ""),
        ("kPa", "psig", 0, 101.325, 6.894757293, ""),
        ("bar(g)", "kPa(a)", 301.325, 2, 0.01, ""),
        ("bara", "barg", 2, 2.9, 1, 'atmosphere = "90 kPa",'),
        ("t/h", "m³/h", 100, 85, 0.85, 'density = "850 kg/m3",'),
        ("m3/h", "t/h", 85, 100, 1 / 0.85, 'density = "0.85 g/cm3",'),
        ("m3/d", "bbl/d", 1000, 158.987294928, 0.158987294928, ""),
        ("bbl/d", "kbbl/d", 100, 100_000, 1000, ""),
        ("bbl/d", "kb/d", 100, 100_000, 1000, ""),
        ("L/min", "ML/MIN", 500, 0.5, 1e-3, ""),
        ("kW", "mw", 2, 2000, 1000, ""),
        ("L/min", "gpm", 1, 3.785411784, 3.785411784, ""),
        ("kg/h", "Nm3/h", 100, 80, 0.8, 'density = "0.8 kg/Nm3",'),
        ("kg/h", "kmol/h", 2, 36, 18, 'density = "18 g/mol",'),
        ("t/d", "kt/a", 365.25, 1000, 1000 / 365.25, ""),
        ("m3/h", "am3/h", 7, 7, 1, ""),
        ("Nm3/h", "kNm3/h", 7, 7000, 1000, ""),
        ("lb/h", "KPPH", 7, 7000, 1000, ""),
        ("kW", "MMBtu/h", 1, 293.07107, 293.07107, ""),
        ("fraction", "wt%", 12, 0.12, 0.01, ""),
    ],
)
def test_a_value_takes_the_offset_and_a_sigma_does_not(solve, unit, own, reading, value, factor, more):
    variable, meter = one_meter(solve, unit, f'unit = "{own}", {more} value = {reading}, sigma = 2')
    assert (variable["value"], variable["sigma"]) == pytest.approx((value, 2 * factor), rel=1e-8, abs=1e-9)
    assert (meter["reconciled"], meter["sigma"]) == pytest.approx((reading, 2), abs=1e-9)


def test_a_percentage_is_of_the_reading_as_the_meter_shows_it(solve):
    assert one_meter(solve, "K", 'unit = "°C", value = 50, sigma = "2%"')[0]["sigma"] == pytest.approx(1)


def test_a_difference_of_temperatures_has_no_offset(solve):
    case = """
    [variables]
    hot = { unit = "K" }
    cold = { unit = "K" }
    [meters]
    cold = { value = 300, exact = true }
    drop = { measures = "hot - cold", unit = "°F", value = 18, sigma = 1 }
    """
    assert solve(case)["periods"][0]["variables"]["hot"]["value"] == pytest.approx(310)


@pytest.mark.parametrize(("heading", "reading"), [("drop (K)", 10), ("drop (°F)", 18)])
def test_a_difference_in_the_datas_unit_has_no_offset(solve, heading, reading):
    case = '[variables]\nhot = { unit = "°C" }\ncold = { unit = "°C" }\n[data]\nfile = "readings.csv"\n'
    record = solve(case + '[meters]\ndrop = { measures = "hot - cold", sigma = 1 }', f"{heading}\n{reading}\n")
    assert record["periods"][0]["meters"]["drop"]["reading"] == pytest.approx(10)


def test_a_result_that_is_read_in_another_unit_counts_as_measured(solve):
    case = '[streams]\na = { to = "T", unit = "t" }\n[nodes]\nT = { kind = "tank", per_level = 5, level_unit = "m" }\n'
    record = solve(case + '[meters]\nLI = { measures = "T.level", unit = "mm", value = 900, sigma = 1 }')
    assert record["periods"][0]["variables"]["T.level"]["class"] == "nonredundant"


def test_a_measured_density_brings_its_uncertainty(solve):
    case = """
    [variables]
    mass = { unit = "t/h", start = 80 }
    rho = { unit = "kg/m3" }
    [meters]
    rho = { value = 800, sigma = "3%" }
    volume = { measures = "mass", unit = "m3/h", density = "rho", value = 100, sigma = "4%" }
    """
    mass = solve(case)["periods"][0]["variables"]["mass"]
    assert (mass["value"], mass["sigma"]) == pytest.approx((80, 80 * 0.05))


@pytest.mark.parametrize("estimator", ["bayes", "wls", "hampel"])
def test_a_meters_unit_changes_no_answer(solve, estimator):
    case = """
    [streams]
    a = { to = "n", unit = "t/h" }
    b = { from = "n", to = "m", unit = "tonne/hour" }
    c = { from = "m", unit = "t/h" }
    [meters]
    b = { value = 100, sigma = 1 }
    c = { value = 101, sigma = 1 }
    """
    plain, converted = (
        solve(case + meter, estimator=estimator)["periods"][0]
        for meter in ("a = { value = 120, sigma = 1 }", 'a = { value = 120000, sigma = 1000, unit = "kg/h" }')
    )
    for key in ("value", "sigma"):
        assert converted["variables"]["a"][key] == pytest.approx(plain["variables"]["a"][key], rel=1e-5)
    assert converted["balances"]["n"] == pytest.approx(plain["balances"]["n"], abs=1e-9)
    assert converted["meters"]["a"]["fault_probability"] == pytest.approx(plain["meters"]["a"]["fault_probability"])


@pytest.mark.parametrize(
    ("meter", "sigma"),
    [
        ('value = 10, sigma = "0.5% of span", range = [-50, 150]', 1),
        ('value = 10, interval95 = "0.98 % FS", range = [0, 200]', 1),
        ('value = 10, sigma = "2%", sigma_floor = 0.5', 0.5),
        ('value = 100, sigma = "2%", sigma_floor = 0.5', 2),
        ('value = 0, sigma = "2%", sigma_floor = 1e-6', 1e-6),
    ],
)
def test_spans_and_floors(solve, meter, sigma):
    assert one_meter(solve, "t/h", meter)[1]["reading_sigma"] == pytest.approx(sigma)


@pytest.mark.parametrize(
    ("meter", "words"),
    [
        ('unit = "m3/h"', "reads in m3/h, but x is in t/h, and those measure different things.*density"),
        ('unit = "ton/h"', "Write t, short_ton or long_ton"),
        ('unit = "kbarrel/d"', "not a unit that can be converted"),
        ('unit = "Mt/h"', "not a unit that can be converted"),
        ('unit = "km3/h"', "not a unit that can be converted"),
        ('unit = "Mlb/h"', "not a unit that can be converted"),
        ('unit = "9**9**9**9 m"', "not a unit that can be converted"),
        ('unit = "m3/h", density = 850', 'with its unit, such as "850 kg/m3"'),
        ('unit = "Nm3/h", density = "850 kg/m3"', "does not lead from one to the other"),
        ('unit = "kg/h", density = "850 kg/m3"', "need no density"),
        ("range = [5, 1]", "range must be two numbers"),
        ("range = [5, 9]", "lies outside its range"),
        ('systematic = "1% of span"', "needs a range"),
    ],
)
def test_units_that_cannot_be_converted(solve, meter, words):
    with pytest.raises(pr.InputError, match=words):
        one_meter(solve, "t/h", f"{meter}, value = 1, sigma = 1")


def test_an_equation_over_unlike_units_is_refused(solve):
    case = '[variables]\na = { unit = "t/h" }\nb = { unit = "kg/h" }\n'
    case += "[meters]\na = { value = 1, sigma = 1 }\n[equations]\n"
    with pytest.raises(pr.InputError, match=r"\[equations\] pipe: adds a in t/h to b in kg/h"):
        solve(case + 'pipe = "a = b"')
    assert solve(case + 'pipe = "1000 * a = b"')["periods"][0]["variables"]["b"]["value"] == pytest.approx(1000)


def test_a_stream_without_a_unit_takes_its_neighbours(solve):
    case = """
    [streams]
    a = { to = "n" }
    b = { from = "n", to = "m" }
    c = { from = "m" }
    [meters]
    a = { value = 100000, sigma = 1000, unit = "kg/h" }
    c = { value = 100, sigma = 1, unit = "t/h" }
    """
    with pytest.raises(pr.InputError, match="meter a in kg/h is set against meter c in t/h"):
        solve(case)
    record = solve(case.replace('from = "m"', 'from = "m", unit = "t/h"'))
    assert record["periods"][0]["variables"]["a"]["value"] == pytest.approx(100)


def test_two_meters_on_a_plain_variable_need_one_unit():
    model = pyo.ConcreteModel()
    model.t = pyo.Var()
    with pytest.raises(pr.InputError, match="meter a in K is set against meter b in °C, and t has no unit"):
        pr.Reconciler(model, {"a": pr.Meter(model.t, unit="K", sigma=1), "b": pr.Meter(model.t, unit="°C", sigma=1)})


def test_pyomos_own_units_convert_too():
    model = pyo.ConcreteModel()
    model.flow, model.t = pyo.Var(units=pyo.units.kg / pyo.units.s), pyo.Var(units=pyo.units.K)
    meters = {"F": pr.Meter(model.flow, unit="t/h", sigma=1), "T": pr.Meter(model.t, unit="°C", sigma=1)}
    assert pr.reconcile(model, meters, {"F": 36, "T": 20}).variables["value"].tolist() == pytest.approx([10, 293.15])
