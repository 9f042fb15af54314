import numpy as np
import pandas as pd
import pytest
from conftest import SPLIT, readings_of
from sheets import write_book

import plantrec as pr
from plantrec.measurements._dates import _as_iso

BERLIN = 'timezone = "Europe/Berlin"\n'


def table(*times, heading="time"):
    return f"{heading};F1;F2\n" + "".join(f"{time};{row};{row}\n" for row, time in enumerate(times))


def times_of(record):
    return [each["time"] for each in record["periods"]]


@pytest.mark.parametrize(
    "spelling",
    [
        "2025-04-13 18:30",
        "2025-04-13T18:30:00.000",
        "2025/4/13 18:30",
        "13/04/2025 18:30:00",
        "4/13/2025 6:30 PM",
        "4/13/25 6:30:00 p.m.",
        "13.04.25 18:30",
        "13-04-2025 18:30",
        "13-Apr-25 18:30:00",
        "13 April 2025, 18:30",
        "Sunday, April 13th, 2025 6:30 PM",
        "13. Apr. 2025 18:30 Uhr",
        "13/04/2025 6:30:00 p. m.",
        "13.4.2025 18.30",
        "2025/04/13 下午 06:30:00",
        "20250413 18:30",
        "45760.7708",
        "45760,770833333",
    ],
)
def test_spellings_of_one_time(read, spelling):
    assert times_of(read(table(spelling))) == ["2025-04-13T18:30:00"]


@pytest.mark.parametrize(
    "spelling",
    [
        "2025-04-13T16:30Z",
        "2025-04-13 22:00+05:30",
        "2025-04-13 18:30 CEST",
        "13/04/2025 12:30 -0400",
        "1744561800",
        "Sun Apr 13 18:30:00 CEST 2025",
    ],
)
def test_a_zone_is_converted_to_the_plants(read, spelling):
    assert times_of(read(table(spelling), settings=BERLIN)) == ["2025-04-13T18:30:00+02:00"]


@pytest.mark.parametrize(
    ("heading", "time"),
    [
        ("Time (UTC)", "16"),
        ("TimestampUTC", "16"),
        ("Time (UTC +02:00)", "18"),
        ("Time (EDT)", "12"),
        ("Time (CET)", "18"),
    ],
)
def test_a_heading_may_give_the_zone(read, heading, time):
    assert times_of(read(table(f"2025-04-13 {time}:30", heading=heading), settings=BERLIN)) == [
        "2025-04-13T18:30:00+02:00"
    ]


def test_date_and_time_in_two_columns_with_merged_dates(read):
    text = table("13.04.2025;23:00", ";24:00", "14.04.2025;1:00", heading="Date;Time")
    assert list(readings_of(read(text))) == ["2025-04-13 23:00", "2025-04-14 00:00", "2025-04-14 01:00"]


def test_an_ambiguous_date_names_the_cell_and_the_setting(read):
    with pytest.raises(
        pr.InputError, match=r'line 3, column time: "03/04/2025" .* dates = "day-first" or dates = "mon'
    ):
        read(table("03/03/2025", "03/04/2025"))


@pytest.mark.parametrize(
    ("times", "setting", "first"),
    [
        (["03/04/2025"], 'dates = "day-first"', "2025-04-03"),
        (["03/04/2025"], 'dates = "month-first"', "2025-03-04"),
        (["03/04/2025", "13/04/2025"], "", "2025-04-03"),
        (["03/04/2025", "03/13/2025"], "", "2025-03-04"),
        (["03.04.2025"], "", "2025-04-03"),
        (["03/04/2025 22:00", "03/04/2025 23:00", "04/04/2025 00:00"], "", "2025-04-03 22:00"),
        (["25/04/13 22:00", "25/04/13 23:00", "25/04/14 00:00"], "", "2025-04-13 22:00"),
        (["25-03-04"], 'dates = "year-first"', "2025-03-04"),
    ],
)
def test_what_settles_a_date(read, times, setting, first):
    assert read(table(*times), settings=setting)["periods"][0]["label"] == first


@pytest.mark.parametrize(
    ("times", "setting", "words"),
    [
        (["13/04/2025", "04/14/2025"], "", r'line 3, column time: "04/14/2025" cannot be day-first'),
        (
            ["2025/10/04", "2025/11/04", "13/04/2025"],
            "",
            "line 2, column time: is 4 October, .* swapped days and months",
        ),
        (["2025-03-01", "2025-03-02", "9999-12-31"], f'{BERLIN}average = "1 d"', '"9999-12-31" is not a date'),
        (["25-03-04"], "", "year-first"),
        (["25/04/13", "25/04/14"], "", "year-first"),
        (["25.04.13", "25.04.14"], "", "year-first"),
        (["2025-03-30 02:30"], BERLIN, "the clocks of Europe/Berlin skip that time"),
        (["2025-03-30 02:30Z", "2025-03-30 03:30"], "", "line 3, column time: its time zone cannot be told"),
        (
            ["2025-02-26", "2025-02-27", "2025-02-30", "2025-03-01"],
            'average = "1 d"',
            'line 4, .*"2025-02-30" is not a date',
        ),
        (["2025-03-30"], 'timezone = "Berlin"', 'Did you mean "Europe/Berlin"'),
        (["2025-03-30"], 'average = "7 h"', "divide a day evenly"),
        (["mon"], 'average = "1 h"', 'line 2, column time: "mon" is not a date, and average needs'),
    ],
)
def test_bad_times(read, times, setting, words):
    with pytest.raises(pr.InputError, match=words):
        read(table(*times), settings=setting)


def test_an_impossible_date_in_a_long_file_is_named(read):
    text = minutes(20).to_csv().replace("2025-05-01 10:00", "2025-02-30 10:00")
    with pytest.raises(pr.InputError, match=r"line 602, column time: .* is not a date"):
        read(text, settings='average = "1 h"')


@pytest.mark.parametrize("unit", ["D", "m", "s", "ms"])
def test_iso_times_of_one_shape_are_numpys(unit):
    times = np.random.default_rng(0).integers(-2 * 10**12, 7 * 10**12, 3000).astype("M8[ms]").astype(f"M8[{unit}]")
    texts = np.datetime_as_string(times).tolist()
    assert _as_iso(texts).tolist() == times.astype("M8[ms]").astype(int).tolist()
    for wrong in ("2023-02-29", "2023-13-01", "2023-04-00", "2023-04-1é", "2023/04-01"):
        assert _as_iso([*texts, wrong + texts[0][10:]]) is None


def autumn(step="30min"):
    times = pd.date_range("2025-10-25", "2025-10-28", freq=step, tz="Europe/Berlin", inclusive="left")
    return pd.DataFrame({"F1": np.arange(len(times)) / 10, "F2": 1.0}, index=times.rename("time"))


@pytest.mark.parametrize("setting", ["", BERLIN])
@pytest.mark.parametrize("form", ["local", "offsets", "long", "long by tag", "newest first"])
@pytest.mark.parametrize("step", ["30min", "h"])
def test_the_repeated_hour_is_kept_twice_and_in_order(read, setting, form, step):
    frame = autumn(step)
    rows = (frame if form == "offsets" else frame.tz_localize(None)).reset_index()
    if form.startswith("long"):
        rows = rows.melt("time", var_name="tag", ignore_index=False)
        rows = rows if "tag" in form else rows.sort_index(kind="stable")
    found = readings_of(read(rows[:: -1 if "newest" in form else 1].to_csv(index=False), settings=setting))
    assert [row[0] for row in found.values()] == frame["F1"].tolist()


@pytest.mark.parametrize("setting", ["", BERLIN])
@pytest.mark.parametrize(("window", "rule"), [("1 h", "h"), ("1 d", "D"), ("15 min", "15min")])
def test_windows_are_pandas_means_across_the_change_of_clocks(read, setting, window, rule):
    frame = autumn("5min")
    record = read(frame.tz_localize(None).to_csv(), settings=f'{setting}average = "{window}"')
    expected = frame.resample(rule).mean()
    assert [row[0] for row in readings_of(record).values()] == pytest.approx(expected["F1"].tolist())
    assert [time[:19] for time in times_of(record)] == [time.isoformat()[:19] for time in expected.index]


def minutes(hours, seed=0):
    times = pd.date_range("2025-05-01", periods=60 * hours, freq="min", name="time")
    return pd.DataFrame(np.random.default_rng(seed).normal(100, 1, (len(times), 2)), times, ["F1", "F2"])


def test_a_day_may_start_at_six_and_a_time_may_mark_the_end(read):
    frame = minutes(54)[361:]
    found = readings_of(read(frame, settings='average = "1 d"\nday_starts = "06:00"\nstamps = "end"'))
    expected = frame.resample("24h", offset="6h", closed="right").mean()
    assert list(found) == ["2025-05-01 06:00", "2025-05-02 06:00"]
    assert np.array(list(found.values())) == pytest.approx(expected.to_numpy())


def test_a_window_that_is_mostly_unread_is_missing(read):
    frame = minutes(2)
    frame.iloc[:31, 0], frame.iloc[60:85, 0] = np.nan, np.nan
    record = read(frame, settings='average = "1 h"')
    assert [row[0] for row in readings_of(record).values()] == [None, pytest.approx(frame["F1"][85:].mean())]
    assert [(each["meter"], each["reason"]) for each in record["left_out"]] == [
        *[("F1", "no reading")] * 2,
        ("F1", "under half of the window read"),
    ]


def test_compressed_readings_count_for_as_long_as_they_held(read):
    seconds = [0, 3000, 3010, 3030, 3100, 3300, 3590]
    rows = "".join(f"{pd.Timestamp('2025-05-01') + pd.Timedelta(seconds=s)},F1,{20 if s else 10}\n" for s in seconds)
    found = readings_of(read("time,tag,value\n" + rows, settings='average = "1 h"'))
    assert found == {"2025-05-01": [pytest.approx((10 * 3000 + 20 * 600) / 3600), None]}


@pytest.mark.parametrize(
    ("points", "means"),
    [
        ({0: 100, 55: 0, 60: 100, 100: 100, 150: 100}, [100 * 55 / 60, 100, 100]),
        (dict.fromkeys(range(36), 100) | {36: 0, 60: 0}, [60, 0, None]),
        ({0: 100, 1: 100, 5: 100, 12: 100}, [100, None, None]),
    ],
)
def test_a_long_tables_readings_hold_but_not_for_ever(read, points, means):
    series = {"F1": points, "F2": dict.fromkeys(range(0, 180, 10), 1)}
    start = pd.Timestamp("2025-05-01")
    rows = [
        f"{start + pd.Timedelta(minutes=at)},{tag},{value}\n" for tag in series for at, value in series[tag].items()
    ]
    found = readings_of(read("time,tag,value\n" + "".join(rows), settings='average = "1 h"'))
    assert [row[0] for row in found.values()] == pytest.approx(means)


def log_sheet(heading, row, hours):
    """Each production day reads its own day of the month."""
    return f"{heading},F1,F2\n" + "".join(f"{row(day, hour)},{day},{day}\n" for day in (13, 14) for hour in hours)


def at(day, hour):
    return pd.Timestamp(2025, 4, day) + pd.Timedelta(hours=hour)


SIX = 'day_starts = "06:00"'
LOG_SHEETS = {
    "a merged date": ("Date,Time", lambda d, h: f"{f'2025-04-{d}' * (h == 6)},{h % 24}:00", range(6, 30), SIX),
    "a production date": ("Date,Time", lambda d, h: f"2025-04-{d},{h % 24}:00", range(6, 30), SIX),
    "up to 0:00": (
        "Date,Time",
        lambda d, h: f"{f'2025-04-{d}' * (h == 1)},{h % 24}:00",
        range(1, 25),
        'stamps = "end"',
    ),
    "up to 24:00": ("Date,Time", lambda d, h: f"2025-04-{d},{h}:00", range(1, 25), ""),
    "hours from 0": ("Date,Hour", lambda d, h: f"2025-04-{d},{h}", range(24), ""),
    "hours from 1": ("Date,Hour", lambda d, h: f"2025-04-{d},{h}", range(1, 25), ""),
    "a crew between": ("Date,Shift,Time", lambda d, h: f"2025-04-{d},A,{h}:00", range(24), ""),
    "shifts": ("Date,Shift", lambda d, h: f"2025-04-{d},{'BCA'[h]}", range(3), SIX),
    "ends and starts": ("End Time,Start Time", lambda d, h: f"{at(d, h + 1)},{at(d, h)}", range(24), ""),
    "ends": ("End Time", lambda d, h: at(d, h + 1), range(24), ""),
    "Unix times": ("t_stamp", lambda d, h: at(d, h).value // 10**6, range(24), ""),
    "no seconds": ("Time", lambda d, h: f"{at(d, h / 120):%d/%m/%Y %H:%M}", range(2880), ""),
}


@pytest.mark.parametrize(("heading", "row", "hours", "setting"), LOG_SHEETS.values(), ids=LOG_SHEETS)
def test_each_row_of_a_log_sheet_falls_on_its_own_day(read, heading, row, hours, setting):
    found = readings_of(read(log_sheet(heading, row, hours), settings=f'average = "1 d"\n{setting}'))
    assert {label[:10]: row for label, row in found.items()} == {"2025-04-13": [13, 13], "2025-04-14": [14, 14]}


def test_rows_of_one_date_that_are_only_out_of_order_stay_on_it(read):
    text = table("13.04.2025;18:00", "13.04.2025;06:00", heading="Date;Time")
    assert list(readings_of(read(text))) == ["2025-04-13 06:00", "2025-04-13 18:00"]


def test_shifts_are_labelled_by_date_and_name(read):
    text = table("14.04.2025;2", "14.04.2025;1", "13.04.2025;2", heading="Date;Shift")
    assert readings_of(read(text)) == {"2025-04-13 2": [2, 2], "2025-04-14 1": [1, 1], "2025-04-14 2": [0, 0]}


def test_a_sheet_for_each_day(read, tmp_path):
    sheets = {
        name: [[f"Date: {day}.04.2025"], ["Time", "F1", "F2"], ["06:00", day, day]]
        for name, day in (("A", 13), ("B", 14))
    }
    found = readings_of(read(write_book(tmp_path / "a.xlsx", **sheets), settings='sheet = ["A", "B"]'))
    assert found == {"2025-04-13 06:00": [13, 13], "2025-04-14 06:00": [14, 14]}


def test_a_daily_sample_lies_on_its_production_day(read):
    hourly = "time,F1\n" + "".join(f"{at(13, hour)},1\n" for hour in range(6, 54))
    found = readings_of(read(hourly, "date,F2\n2025-04-13,13\n2025-04-14,14\n", settings=f'average = "1 d"\n{SIX}'))
    assert found == {"2025-04-13 06:00": [1, 13], "2025-04-14 06:00": [1, 14]}


def test_a_change_of_pace_does_not_tilt_the_mean(read):
    """Ten-minute rows, with a row a minute during an upset; and a stopped flow that is logged only hourly."""
    times = pd.date_range("2025-04-01", periods=144 * 30, freq="10min")
    upset = pd.date_range("2025-04-02 08:00", periods=360, freq="min")
    frame = pd.DataFrame({"F1": 100.0, "F2": 100.0}, times.union(upset))
    frame.loc[upset] = 20
    assert readings_of(read(frame, settings='average = "1 d"'))["2025-04-02"] == pytest.approx([80, 80])
    frame = minutes(24) * 0 + 100
    frame.iloc[840:] = 0
    frame.loc[(frame.index.hour >= 14) & (frame.index.minute > 0), "F2"] = np.nan
    assert readings_of(read(frame, settings='average = "1 d"')) == {"2025-05-01": pytest.approx([1400 / 24] * 2)}


def test_a_tag_that_is_stored_less_often_than_the_window_holds(read):
    points = {0: 100, 7.8: 100, 8.75: 50, 16: 50, 23.9: 50}
    rows = [f"{at(1, hour)},F1,1\n" for hour in range(24)] + [f"{at(1, h)},F2,{value}\n" for h, value in points.items()]
    found = readings_of(read("time,tag,value\n" + "".join(rows), settings='average = "1 h"'))
    assert [row[1] for row in found.values()] == pytest.approx([100] * 8 + [87.5] + [50] * 15)


def test_the_steady_state_test_flags_or_picks(read):
    frame = minutes(6)
    frame.iloc[60:120, 0] += np.linspace(0, 8, 60)
    frame.iloc[210:240, 1] += 5
    frame.iloc[240:300, 1] += np.linspace(0, 1, 60)  # within the meter's own sigma
    flagged, picked = (read(frame, settings=f'average = "1 h"\n{more}') for more in ("", 'steady = "pick"'))
    assert [each["steady"] for each in flagged["periods"]] == [True, False, True, False, True, True]
    assert flagged["periods"][3]["warnings"][0].startswith("Not steady: F2 moved")
    assert [each["label"][-5:] for each in picked["periods"]] == ["00:00", "02:00", "04:00", "05:00"]
    assert [(each["reason"], each["text"]) for each in picked["left_out"]] == [
        ("not steady", "F1"),
        ("not steady", "F2"),
    ]


def test_noise_alone_is_seldom_called_unsteady(write):
    case = pr.load_case(write(SPLIT.replace("sigma = 1", "sigma = 0.01") + 'average = "1 h"'))
    assert np.mean([bool(tags) for tags in case._table(minutes(1000)).moving]) < 0.035  # 1 % for each of two meters


def test_settings_serve_a_model_of_ones_own(write):
    case = pr.load_case(write(SPLIT))
    result = pr.reconcile(case.model, case.meters, pr.Data(minutes(2), average="1 h"))
    assert result.meters.loc["F1", "reading"].tolist() == pytest.approx(minutes(2).resample("h").mean()["F1"].tolist())
