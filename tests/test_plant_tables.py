"""Streams and meters from spreadsheets."""

import numpy as np
import pytest
from networks import long_network
from sheets import Percent, write_book

import plantrec as pr

TOML = """
[streams]
101 = { to = "split", unit = "t/h" }
F2 = { from = "split", unit = "t/h", upper = 1500.5 }
F3 = { from = "split", unit = "t/h", lower = -inf }
[meters]
FI-1 = { measures = "101", sigma = "2.5%", value = 100 }
F2 = { sigma = "0.5% of span", range = [0, 200], value = 60.5 }
FI-3 = { measures = "F3", sigma = 1.5, unit = "m3/h", density = "850.5 kg/m3", value = 50, prior = 0.1 }
"""
STREAMS = (
    "Plant 7\nStream;From;To;Unit;Min;Max;Description\n101;;split;t/h;;;feed\n"
    "F2;split;-;t/h;;1.500,5;\n;;;;;;\nF3; split ;outside;t/h;-inf;;\n"
)
METERS = (
    "tag;stream;sigma;low;high;unit;density;value;prior;exact\n"
    "FI-1;101;2,5 %;;;;;100;;no\nF2;;0,5% of span;0;200;;;60,5;;\nFI-3;F3;1,5 m3/h;;;m3/h;850,5 kg/m3;50;0,1;\n"
)
TABLES = '[tables]\nstreams = "s.csv"\nmeters = "m.csv"\n'


@pytest.fixture
def tables(write, tmp_path):
    def tables(streams=STREAMS, meters=METERS, case=TABLES):
        (tmp_path / "s.csv").write_text(streams)
        (tmp_path / "m.csv").write_text(meters)
        return pr.load_case(write(case))

    return tables


def test_tables_are_the_case_files_entries(tables, solve):
    record = tables().run(estimator="wls").to_dict()
    assert record["periods"] == solve(TOML)["periods"]
    assert [each["file"] for each in record["audit"]["case"]] == ["case.toml", "s.csv", "m.csv"]


@pytest.mark.parametrize("heading", ["UOM", "Eng Units"])
def test_other_spellings_of_the_same_tables(tables, solve, heading):
    case = tables(STREAMS.replace(";-;", ";N/A;"), METERS.replace(";unit;", f";{heading};").replace("2,5 %", "±2,5 %"))
    assert case.run(estimator="wls").to_dict()["periods"] == solve(TOML)["periods"]


@pytest.mark.parametrize("ending", [".xlsx", ".xls", ".ods"])
def test_a_workbook_is_a_case_by_itself(tmp_path, command, solve, ending):
    book = write_book(
        tmp_path / f"plant{ending}",
        Streams=[
            ["name", "from", "to", "unit", "lower", "upper"],
            [101, None, "split", "t/h"],
            ["F2", "split", None, "t/h", None, 1500.5],
            ["F3", "split", None, "t/h", "-inf"],
        ],
        Meters=[
            ["name", "measures", "sigma", "low", "high", "unit", "density", "prior"],
            ["FI-1", 101, Percent(0.025)],
            ["F2", None, "0.5% of span", 0, 200],
            ["FI-3", "F3", 1.5, None, None, "m3/h", "850.5 kg/m3", 0.1],
        ],
        Readings=[["FI-1", "F2", "FI-3"], [100, 60.5, 50]],
        Settings=[["title", "Plant 7"], ["estimator", "wls"]],
    )
    done = command("run", book, "--json")
    assert (done.json["title"], done.json["periods"]) == ("Plant 7", solve(TOML)["periods"])
    assert "is one of the inputs" in command("run", book, "--out", book).err or ending != ".xlsx"


def test_five_hundred_streams_need_no_toml(tmp_path):
    network = long_network(0, 500)
    readings = network.readings(np.random.default_rng(0))
    book = write_book(
        tmp_path / "plant.xlsx",
        streams=[
            ["name", "from", "to"],
            *([name, *ends] for name, ends in zip(network.names, network.ends, strict=True)),
        ],
        meters=[["tag", "sigma"], *zip(network.names, network.sigma.tolist(), strict=True)],
        data=[list(readings), *readings.to_numpy().tolist()],
    )
    found, expected = pr.load_case(book).run(estimator="wls"), pr.reconcile(*network.plant(), readings, estimator="wls")
    assert found.variables["value"].to_numpy() == pytest.approx(expected.variables["value"].to_numpy())


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({"meters": METERS.replace("sigma", "sigam")}, 'm.csv: unknown column "sigam". Did you mean "sigma"'),
        ({"meters": METERS.replace("sigma", "sigma (%)")}, r'unknown column "sigma \(%\)"'),
        ({"meters": METERS.replace(";F3;", ";F33;")}, 'm.csv, line 4, FI-3: measures "F33"'),
        ({"meters": METERS.replace("FI-3", "")}, "line 4 has no name"),
        ({"meters": METERS.replace("FI-3", "F2")}, r'line 4: "F2" is already in .*m.csv, line 3'),
        ({"meters": METERS.replace(";100;", ";lots;")}, "line 2, FI-1: value must be a number"),
        ({"meters": "tag;sigma\nF2;1,234\n"}, r'line 2, column sigma: "1,234" .* under \[tables\]'),
        ({"streams": STREAMS.replace("F2;split", "F2;spilt")}, 's.csv, line 4, F2: node "spilt" has no inlet'),
        ({"case": TABLES + "[meters]\nF2 = { sigma = 1 }"}, r'"F2" is already in \[meters\] of case.toml'),
    ],
)
def test_an_error_names_the_row(tables, edit, words):
    with pytest.raises(pr.InputError, match=words):
        tables(**edit)


def test_a_study_takes_the_tables_to_its_workers(tables, tmp_path):
    tables()
    study = pr.studies.Study(tmp_path / "case.toml", methods=["wls"], trials=4)
    (tmp_path / "s.csv").unlink()
    assert study._job.build()._engine.meters.keys() == {"FI-1", "F2", "FI-3"}
