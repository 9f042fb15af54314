"""Component and energy balances, against the same plants written out as plain equations and against textbook laws."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import plantrec as pr
from plantrec.cases._examples import example_path
from plantrec.flowsheets import Energy, Flowsheet, Heater, HeatExchanger


def values(record):
    period = record["periods"][0]
    assert period["status"] == "converged", period["message"]
    return {name: entry["value"] for name, entry in period["variables"].items()}


def assert_same(found, expected, names):
    assert found.global_test == pytest.approx(expected.global_test, rel=1e-6)
    for column in ("reconciled", "sigma", "z"):
        assert found.meters[column].to_numpy() == pytest.approx(
            expected.meters[column].to_numpy(), rel=1e-5, abs=1e-6, nan_ok=True
        )
    for name in names:
        ours, theirs = (each.variables.loc[name, ["value", "sigma"]].to_numpy(float) for each in (found, expected))
        assert ours == pytest.approx(theirs, rel=1e-5)


def test_the_exchanger_network_is_its_plain_equations():
    case, m = pr.load_case(example_path("exchangers")), pyo.ConcreteModel()
    readings = pd.read_csv(example_path("exchangers").with_name("readings.csv"), index_col=0)[12:20]
    m.x = x = pyo.Var(list(readings))
    crude, a, b, diesel, residue = (x[f"FI-{index}"] for index in range(1, 6))
    t = {index: x[f"TI-{index}"] for index in range(1, 12)}
    duty = 2.1 * b * (t[3] - t[1])
    m.holds = pyo.ConstraintList()
    m.holds.add(crude == a + b)
    m.holds.add(2.1 * a * (t[2] - t[1]) == 2.4 * diesel * (t[7] - t[8]))
    m.holds.add(duty == 2.6 * residue * (t[10] - t[11]))
    m.holds.add(a * t[2] + b * t[3] == crude * t[4])
    m.holds.add(2.1 * crude * (t[5] - t[4]) == 2.6 * residue * (t[9] - t[10]))
    mean = ((t[10] - t[3]) - (t[11] - t[1])) / pyo.log((t[10] - t[3]) / (t[11] - t[1]))
    results = {"E2.fouling": 3.6 * mean / duty - 1 / 70, "furnace.duty": 2.1 * crude * (t[6] - t[5]) / 3.6}
    meters = {tag: pr.Meter(x[tag], sigma=meter.sigma) for tag, meter in case.meters.items()}
    found = case.run(data=readings, estimator="wls")
    assert_same(found, pr.reconcile(m, meters, readings, estimator="wls", results=results), results)
    fouling, weeks = found.variables.loc["E2.fouling"], np.array([12, 13, 14, 15, 16, 0, 1, 2])
    assert (np.abs(fouling["value"] - 0.00012 * weeks) < 3.5 * fouling["sigma"]).all()


def test_the_flotation_circuit_is_its_plain_equations():
    case, m, metals = pr.load_case(example_path("flotation")), pyo.ConcreteModel(), ["Cu", "Zn", "Fe"]
    readings = pd.read_csv(example_path("flotation").with_name("readings.csv"), index_col=0).drop(4)
    flows = dict(zip([tag[:-3] for tag in readings.columns[1::3]], [300, 350, 40, 310, 18, 22, 22, 282], strict=True))
    m.flow, m.assay = pyo.Var(list(flows), initialize=flows), pyo.Var(list(flows), metals)
    feed, mixed, froth, tails, product, returned, middlings, waste = flows
    nodes = [([feed, returned, middlings], [mixed]), ([mixed], [froth, tails]), ([froth], [product, returned])]
    m.holds = pyo.ConstraintList()
    for sides in [*nodes, ([tails], [middlings, waste])]:
        for metal in [None, *metals]:
            into, out = (sum(m.flow[s] * (m.assay[s, metal] if metal else 1) for s in side) for side in sides)
            m.holds.add(into == out)
    meters = {"WI-1": pr.Meter(m.flow[feed], sigma="1%")}
    meters |= {f"{s} {metal}": pr.Meter(m.assay[s, metal], sigma="3%") for s in flows for metal in metals}
    results = {"copper_recovery": 100 * m.flow[product] * m.assay[product, "Cu"] / (m.flow[feed] * m.assay[feed, "Cu"])}
    results["middlings"] = 1.0 * m.flow[middlings]
    found = case.run(data=readings, estimator="wls")
    assert_same(found, pr.reconcile(m, meters, readings, estimator="wls", results=results), results)
    fractions = found.variables.filter(like="tailings.fraction", axis=0)
    assert fractions.groupby("period")["value"].sum().tolist() == pytest.approx([1] * 5)


def test_a_wrong_assay_is_found_and_the_flows_survive():
    result = pr.load_case(example_path("flotation")).run()
    assert result.faults["meters"].to_dict() == {"4": ["rougher_tails Cu"]}
    assert result.variables.loc["concentrate", "value"].between(14, 22).all()


def test_the_steam_cycle_is_the_guidelines_equations():
    found = pr.load_case(example_path("vdi2048")).run()
    expected = pr.load_case(Path(__file__).parent / "problems" / "vdi2048.toml").run(estimator="wls")
    assert_same(found, expected, ["mFDKeI", "mV"])
    assert found.meters["reconciled"][["mFDKeI", "mSpII", "mHK"]].tolist() == pytest.approx(
        [44.696, 44.386, 70.005], abs=1e-3
    )


EXCHANGER = """
[streams]
h1 = { to = "E", cp = 2 }
h2 = { from = "E", cp = 2 }
c1 = { to = "E", cp = 4 }
c2 = { from = "E", cp = 4 }
[nodes]
E = { kind = "heat-exchanger", hot = ["h1", "h2"], cold = ["c1", "c2"], ua = 30 }
[meters]
"h1.temperature" = { value = 400, sigma = 1 }
"c1.temperature" = { value = 300, sigma = 1 }
c1 = { value = 5, sigma = 0.1 }
h1 = { value = HOT, exact = true }
"""


@pytest.mark.parametrize("heat", ["cp = {}", 'enthalpy = "{} * T"'])
@pytest.mark.parametrize("flow", ["counter", "parallel"])
@pytest.mark.parametrize("hot", [4, 10, 10.000001, 25])
def test_an_exchanger_has_the_textbooks_effectiveness(solve, hot, flow, heat):
    case = EXCHANGER.replace("HOT", str(hot)).replace("ua = 30", f'ua = 30, flow = "{flow}"')
    found = values(solve(case.replace("cp = 2", heat.format(2)).replace("cp = 4", heat.format(4))))
    least, most = sorted([2 * hot, 20])
    units, ratio = 30 / least, least / most
    decay = np.exp(-units * (1 - ratio))
    counter = units / (1 + units) if ratio > 0.9999 else (1 - decay) / (1 - ratio * decay)
    effectiveness = counter if flow == "counter" else (1 - np.exp(-units * (1 + ratio))) / (1 + ratio)
    assert found["E.duty"] == pytest.approx(effectiveness * least * 100, rel=1e-6)


@pytest.mark.parametrize("meter", ["exact = true", "sigma = 0.1"])
def test_an_exchanger_with_one_side_shut(solve, route, meter):
    found = values(solve(EXCHANGER.replace("HOT, exact = true", f"0, {meter}"), solver=route))
    assert (found["E.duty"], found["c2.temperature"]) == pytest.approx((0, 300), abs=0.05)


def test_ua_is_estimated_as_a_parameter(solve):
    case = (
        EXCHANGER.replace("HOT", "10").replace("ua = 30", 'ua = "UA"') + '"c2.temperature" = { value = 360, sigma = 1 }'
    )
    assert solve(case + "\n[parameters]\nUA = { start = 10, lower = 0 }")["parameters"]["UA"]["value"] == pytest.approx(
        30
    )


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("unread", ["h1", "c1"])
def test_an_unread_flow_follows_from_the_temperatures(solve, size, unread):
    read = {"h1": f"{10 * size}, sigma = {size / 10}", "c1": f"{5 * size}, sigma = {size / 10}"}
    read |= {
        f"{name}.temperature": f"{t}, sigma = 1" for name, t in (("h1", 400), ("h2", 340.5), ("c1", 300), ("c2", 360))
    }
    meters = "".join(f'"{name}" = {{ value = {text} }}\n' for name, text in read.items() if name != unread)
    record = solve(EXCHANGER.split("[meters]")[0].replace("30", str(30 * size)) + "[meters]\n" + meters)
    assert (values(record)["h1"], values(record)["c1"]) == pytest.approx((10 * size, 5 * size), rel=0.02)
    assert record["global_test"]["passed"]


def test_a_shut_exchanger_shows_nothing_of_its_fouling(solve):
    outlets = '"h2.temperature" = { value = 380, sigma = 1 }\n"c2.temperature" = { value = 300, sigma = 1 }'
    found = values(
        solve(EXCHANGER.replace("ua = 30", "clean_ua = 30").replace("HOT, exact = true", "0.05, sigma = 0.1") + outlets)
    )
    assert (found["E.ua"], found["E.fouling"]) == (None, None)


@pytest.mark.parametrize("estimator", ["bayes", "hampel"])
def test_one_gross_assay_does_not_shut_the_plant(solve, estimator):
    assays = {"Cu": (0.0245, 0.2, 0.005), "Pb": (0.019, 0.1, 0.01), "Zn": (0.066, 0.06, 0.03)}  # the feed's Zn is 0.033
    streams = zip("fct", ("to", "from", "from"), strict=True)
    case = "[streams]\n" + "".join(
        f'{s} = {{ {end} = "S", components = ["Cu", "Pb", "Zn", "rest"] }}\n' for s, end in streams
    )
    case += '[meters]\nf = { value = 1000, sigma = "10%" }\n'
    for metal, readings in assays.items():
        case += "".join(
            f'"{s}.fraction.{metal}" = {{ value = {x}, sigma = "3%" }}\n' for s, x in zip("fct", readings, strict=True)
        )
    record = solve(case, estimator=estimator)
    assert (values(record)["f"], values(record)["c"]) == pytest.approx((1000, 100), rel=0.1)
    assert "f.fraction.Zn" in record["periods"][0]["faults"][0]["meters"]


BLEND = """
[energy]
cp = { water = 4.2, oil = "oil_cp" }
[constants]
oil_cp = 2
[streams]
a = { to = "M", components = ["water", "oil"] }
b = { to = "M", components = ["water", "oil"] }
mix = { from = "M", to = "S", components = ["water", "oil"] }
left = { from = "S", components = ["water", "oil"] }
right = { from = "S", components = ["water", "oil"] }
[nodes]
M = { kind = "mixer" }
S = { kind = "splitter" }
[results]
oil = "left.fraction.oil"
[meters]
a = { value = 10, sigma = 0.1 }
b = { value = 30, sigma = 0.1 }
right = { value = 15, sigma = 0.1 }
"a.fraction.oil" = { value = 0.1, sigma = 0.01 }
"b.fraction.oil" = { value = 0.5, sigma = 0.01 }
"a.temperature" = { value = 300, sigma = 1 }
"b.temperature" = { value = 350, sigma = 1 }
"""


def test_a_mixer_weighs_by_heat_capacity_and_a_splitter_changes_nothing(solve, route):
    found, capacities = values(solve(BLEND, solver=route)), (9 * 4.2 + 2, 15 * 4.2 + 30)
    assert [found[f"{name}.temperature"] for name in ("mix", "left", "right")] == pytest.approx(
        [np.average([300, 350], weights=capacities)] * 3
    )
    assert (found["oil"], found["left.fraction.water"], found["right.oil"]) == pytest.approx((0.4, 0.6, 6))


@pytest.mark.parametrize("estimator", ["wls", "bayes", "hampel"])
@pytest.mark.parametrize("shut", ["0, sigma = 0.1", "-0.05, sigma = 0.1", "0, exact = true"])
def test_streams_at_zero_flow_break_nothing(solve, shut, estimator):
    case = BLEND.replace("10, sigma = 0.1", shut).replace("15, sigma = 0.1", shut)
    found = values(solve(case, estimator=estimator))
    assert (found["left"], found["oil"], found["right.temperature"]) == pytest.approx((30, 0.5, 350), rel=1e-3)
    assert (found["a.fraction.water"], found["a.temperature"]) == pytest.approx((0.9, 300))


def test_a_plant_at_rest_has_no_temperature_but_those_read(solve):
    case = BLEND
    for reading in ("10", "30", "15"):
        case = case.replace(f"value = {reading}, sigma = 0.1", "value = 0, exact = true")
    found = values(solve(case))
    assert (found["mix"], found["mix.temperature"], found["oil"], found["b.temperature"]) == (0, None, None, 350)


def test_a_separator_with_recoveries(solve):
    case = BLEND.replace('"splitter"', '"separator", recoveries.left = { oil = 0.9, water = "w" }, duty = "free"')
    found = solve(case + "[parameters]\nw = { start = 0.5 }")
    assert found["parameters"]["w"]["value"] == pytest.approx((25 - 0.9 * 16) / 24)
    assert values(found)["S.duty"] is None


BURNER = """
[energy]
cp = { CH4 = 35, O2 = 30, CO2 = 45, H2O = 36 }
[streams]
into = { to = "R", unit = "kmol/h", components = ["CH4", "O2"] }
out = { from = "R", unit = "kmol/h", components = ["CH4", "O2", "CO2", "H2O"] }
[nodes.R]
kind = "reactor"
reactions.burn = { CH4 = -1, O2 = -2, CO2 = 1, H2O = 2 }
heats.burn = -802000
[meters]
"into.CH4" = { value = 2, sigma = 0.1 }
"into.O2" = { value = 98, sigma = 0.1 }
"out.CO2" = { value = 1.5, sigma = 0.1 }
"into.temperature" = { value = 298.15, sigma = 1 }
"""
MASSES = {"CH4": 16.043, "O2": 31.998, "CO2": 44.009, "H2O": 18.015}


def test_a_reactor_finds_its_extent_and_its_flame_temperature(solve):
    found = values(solve(BURNER))
    assert (found["R.extent.burn"], found["out.O2"], found["out.H2O"]) == pytest.approx((1.5, 95, 3))
    assert found["out.temperature"] == pytest.approx(298.15 + 1.5 * 802000 / (0.5 * 35 + 95 * 30 + 1.5 * 45 + 3 * 36))


def test_a_reactor_in_mass_flows_is_the_same(solve):
    table = ", ".join(f"{name} = {mass}" for name, mass in MASSES.items())
    case = BURNER.replace("kmol/h", "kg/h").replace("heats", f"molar_masses = {{ {table} }}\nheats")
    for (name, mass), cp in zip(MASSES.items(), (35, 30, 45, 36), strict=True):
        case = case.replace(f"{name} = {cp}", f"{name} = {cp / mass}")
    for reading, name in (("2,", "CH4"), ("98,", "O2"), ("1.5,", "CO2")):
        case = case.replace(f"value = {reading}", f"value = {float(reading[:-1]) * MASSES[name]},")
    found, molar = values(solve(case)), values(solve(BURNER))
    assert [found[key] for key in ("R.extent.burn", "out.temperature")] == pytest.approx(
        [1.5, molar["out.temperature"]]
    )
    assert found["out"] == pytest.approx(found["into"])


def test_steam_with_stated_enthalpies_in_python():
    plant = Flowsheet(Energy(temperature_unit="°C", enthalpy_unit="kJ/kg", duty_unit="MW"))
    steam = plant.add_stream("steam", target="E", unit="t/h", enthalpy="free")
    drain = plant.add_stream("drain", source="E", unit="t/h", enthalpy=lambda t: 4.2 * t)
    cold = plant.add_stream("cold", target="E", unit="kg/s", cp=2.0)
    warm = plant.add_stream("warm", source="E", target="H", unit="kg/s", cp=2.0)
    hot = plant.add_stream("hot", source="H", unit="kg/s", cp=2.0)
    plant.add_node("E", HeatExchanger(hot=["steam", "drain"], cold=["cold", "warm"]))
    plant.add_node("H", Heater(duty=0.5))
    pairs = [(steam.enthalpy, 2820), (drain.temperature, 100), (cold.flow, 10)]
    pairs += [(cold.temperature, 20), (warm.temperature, 80)]
    meters = {str(index): pr.Meter(part, sigma=1, value=value) for index, (part, value) in enumerate(pairs)}
    meters["outlet"] = pr.Meter(hot.temperature, unit="K", sigma=1, value=378.15)
    result = pr.reconcile(plant.build(), meters)
    assert result.variables["value"][["E.duty", "steam"]].tolist() == pytest.approx([1.2, 1.8])
    assert result.global_test["statistic"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("case", "edit", "words"),
    [
        (EXCHANGER, ('from = "E", cp = 4', 'from = "E"'), "needs a cp or an enthalpy for c2"),
        (EXCHANGER, ('"h1", "h2"', '"h2", "h1"'), '"h2" cannot be its side.s inlet'),
        (EXCHANGER, ("cp = 4", 'cp = "4 * c2.enthalpy"'), "is defined through itself"),
        (EXCHANGER, ("cp = 4", 'cp = "cpp"'), r'\[streams\] c1: uses "cpp"'),
        (EXCHANGER, ("cp = 4", "cp = 4, enthalpy = 9"), "both cp and enthalpy"),
        (
            EXCHANGER,
            ("[streams]", '[energy]\nduty_unit = "kW"\nenthalpy_unit = "kJ/kg"\n[streams]'),
            "is not a duty in kW",
        ),
        (BLEND, ("water = 4.2", "watr = 4.2"), 'has no cp for water. Did you mean "watr"'),
        (BLEND, ('"splitter"', '"mixer"'), "a mixer has one outlet"),
        (BLEND, ('"splitter"', '"separator", recoveries = { left.oil = 0.7, right.oil = 0.7 }'), "add up to 1.4"),
        (BURNER, ("kmol/h", "kg/h"), "need molar_masses"),
        (BURNER, ("heats.burn = -802000", ""), "needs heats"),
        (BURNER, ("CO2 = 1,", "C02 = 1,"), 'Did you mean "CO2"'),
        (
            BURNER.replace("kmol", "kg"),
            ("heats", "molar_masses = { CH4 = 16, O2 = 32, CO2 = 44, H2O = 17 }\nheats"),
            "makes 78 of mass out of 80",
        ),
    ],
    ids=range(13),
)
def test_bad_heat(solve, case, edit, words):
    with pytest.raises(pr.InputError, match=words):
        solve(case.replace("HOT", "4").replace(*edit))
