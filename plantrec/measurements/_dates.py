"""Text as dates and times of day. Whether the day or the month comes first is settled for the whole column."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec._errors import InputError
from plantrec.measurements._cells import plain

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000  # all times are in milliseconds
_MONTHS = {
    name: month
    for month, names in enumerate(
        [
            "jan j\u00e4n ene gen",
            "feb f\u00e9v fev",
            "mar m\u00e4r mrz mrt",
            "apr avr abr",
            "may mai mei mag",
            "jun juin giu",
            "jul juil lug",
            "aug ao\u00fb ago",
            "sep set",
            "oct okt ott out",
            "nov",
            "dec dez d\u00e9c dic",
        ],
        1,
    )
    for name in names.split()
}
# Those that mean one thing everywhere, in hours. CST, BST and IST do not.
_ZONES = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
}
_ZONES |= {
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "JST": 9,
    "AEST": 10,
    "AEDT": 11,
}
_CLOCK = (
    r"(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,5})? ?(?P<offset>[+-]\d{1,2}(?::?\d\d)?)?"
)
_TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_STAMP = re.compile(rf"(?P<date>.{{6,40}}?)(?:(?:,? +(?:at +)?|[T_]){_CLOCK})?", re.IGNORECASE)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?|(\d{4})\u5e74(\d\d?)\u6708(\d\d?)\u65e5")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,3})?)?)?")
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_EXCEL_1970 = 25569
_EPOCH = date(1970, 1, 1).toordinal()


@dataclass(frozen=True, eq=False)
class Stamps:
    """What the clock showed, counted from 1970; and its offset from UTC, which is NaN where the text has none."""

    clock: Indices
    offset: Floats
    spelling: str


def looks_like_date(text: str) -> bool:
    found = _STAMP.fullmatch(plain(text))
    return bool(found and _readings(found["date"]))


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(plain(text)))


def read_stamps(texts: Sequence[str], order: str | None, place: Callable[[int], str], *, serials: bool) -> Stamps | int:
    """Or else the index of a text that is no date. With `serials`, numbers may be dates."""
    if (clock := _as_iso(texts)) is not None:
        return Stamps(clock, np.full(len(texts), np.nan), "ISO")
    if serials and (stamps := _as_serials(texts)):
        return stamps
    days, clocks, spelling = [], [], "ISO"
    for index, text in enumerate(texts):
        found = _STAMP.fullmatch(plain(text))
        clock_part = found and _clock(*found.groups()[1:])
        if not (found and clock_part and (readings := _readings(found["date"]))):
            return index
        days.append(readings)
        clocks.append(clock_part)
        spelling = spelling if _ISO.fullmatch(found["date"]) else "dates"
    time_of_day, offset = np.array(clocks).T
    options = {
        name: np.array([each.get(name, np.nan) for each in days]) * DAY + time_of_day
        for name in ([order] if order else _usual_orders(texts[0]))
    }
    if not (possible := {name: clock for name, clock in options.items() if not np.isnan(clock).any()}):
        closest = min(options, key=lambda name: np.isnan(options[name]).sum())
        index = int(np.isnan(options[closest]).argmax())
        given = "dates under [data] says" if order else "the dates seem to be"
        raise InputError(
            f'{place(index)}: "{texts[index].strip()}" cannot be {closest}, as {given}. Correct it, or set dates.'
        )
    name = _settled(possible, texts, place)
    told = [len(each) == len(_ORDERS) and len(set(each.values())) == 1 for each in days]
    _check_whole(texts, [each[name] for each in days], told, place)
    return Stamps(np.round(possible[name]).astype(np.int64), offset, spelling if all(told) else name)


def _check_whole(texts: Sequence[str], days: list[int], told: list[bool], place: Callable[[int], str]) -> None:
    """A spreadsheet set to the other order turns 10/04 into a date in October, and leaves 13/04 as text."""
    dates = [date.fromordinal(_EPOCH + day) for day in ([] if all(told) else days)]
    turned, left = (
        [each for each, is_told in zip(dates, told, strict=False) if is_told == side] for side in (True, False)
    )
    if left and all(each.day > 12 for each in left) and all(each.day <= 12 for each in turned):
        for index, each in enumerate(dates):
            if told[index] and each.day != each.month:
                raise InputError(
                    f'{place(index)}: is {each.day} {each:%B}, but "{texts[told.index(False)]}" is still text. '
                    "A spreadsheet has probably swapped days and months. Import the file again, with its dates as text."
                )


def _usual_orders(text: str) -> list[str]:
    """Those who write dots put the day first, and a short year leads only among dashes."""
    mark = found[2] if (found := _NUMERIC.match(plain(text))) else None
    return list(_ORDERS)[: {".": 1, "-": 3}.get(mark or "", 2)]


def _settled(possible: dict[str, Floats], texts: Sequence[str], place: Callable[[int], str]) -> str:
    (name, clock), *others = possible.items()
    differing = np.any([other != clock for _, other in others], axis=0) if others else np.zeros(0)
    if not differing.any():
        return name
    # Rows within the day that run on past midnight show which number is the day.
    steps = {key: np.diff(np.unique(each)) for key, each in possible.items()}
    unbroken = [key for key, each in steps.items() if len(each) and np.median(each) < DAY and each.max() < DAY]
    if len(unbroken) == 1:
        return unbroken[0]
    index, choices = int(differing.argmax()), " or ".join(f'dates = "{key}"' for key in possible)
    raise InputError(
        f'{place(index)}: "{texts[index].strip()}" could be more than one day, and no other cell tells. '
        f"Set {choices} under [data]."
    )


def _as_iso(texts: Sequence[str]) -> Indices | None:
    """At NumPy's speed, if all have the first one's shape."""
    if not _ISO.fullmatch(texts[0]) or len(joined := "".join(texts)) != len(texts[0]) * len(texts):
        return None
    try:
        raw = joined.encode("ascii")
        letters = np.frombuffer(raw, np.uint8).reshape(len(texts), -1)
        marks = [index for index, letter in enumerate(texts[0]) if not letter.isdigit()]
        if (letters[:, marks] != letters[0, marks]).any() or np.count_nonzero(letters - 48 > 9) != len(marks) * len(
            texts
        ):
            return None
        # Not by casting the bytes: on a long array, an impossible date then crashes NumPy.
        clock = np.array(texts, "datetime64[ms]")
        return (
            clock.astype(np.int64)
            if np.datetime64("1900") <= clock.min() <= clock.max() < np.datetime64("2200")
            else None
        )
    except ValueError:
        return None


def _as_serials(texts: Sequence[str]) -> Stamps | None:
    """A spreadsheet's days since 1900, or seconds or milliseconds since 1970, between 1990 and 2100."""
    try:
        numbers = np.array([plain(text).replace(",", ".") for text in texts], dtype=float)
    except ValueError:
        return None
    forms = {"serial days": (numbers - _EXCEL_1970) * DAY, "Unix seconds": numbers * 1000, "Unix milliseconds": numbers}
    for spelling, clock in forms.items():
        if np.all((clock > 20 * 365 * DAY) & (clock < 130 * 365 * DAY)):
            if not spelling.startswith("serial"):
                return Stamps(np.round(clock).astype(np.int64), np.zeros(len(texts)), spelling)
            minutes = np.round(clock / MINUTE) * MINUTE  # four decimals of a day miss the minute by up to 4.3 s
            clock = minutes if np.abs(minutes - clock).max() < 4400 else np.round(clock, -3)
            return Stamps(clock.astype(np.int64), np.full(len(texts), np.nan), spelling)
    return None


@lru_cache(maxsize=4096)
def _clock(*parts: str | None) -> tuple[float, float] | None:
    """The time of day, and the offset from UTC: NaN for none, and infinite for a zone's name that does not tell."""
    hour, minute, second, half, zone, offset = parts
    hours, minutes, seconds = int(hour or 0), int(minute or 0), float((second or "0").replace(",", "."))
    if half:
        hours = hours % 12 + 12 * (half.casefold() == "p") if hours <= 12 else 99
    if minutes > 59 or seconds >= 61 or hours * HOUR + minutes * MINUTE > DAY:
        return None
    shift = np.nan if zone is None or zone.casefold() in ("h", "uhr") else _ZONES.get(zone.upper(), np.inf) * HOUR
    if offset:
        digits = offset[1:].replace(":", "")
        whole, part = (digits, "0") if len(digits) < 3 else (digits[:-2], digits[-2:])
        shift = (-1 if offset[0] == "-" else 1) * (int(whole) * HOUR + int(part) * MINUTE)
    return hours * HOUR + minutes * MINUTE + 1000 * seconds, shift


@lru_cache(maxsize=4096)
def _readings(text: str) -> dict[str, int]:
    """The day since 1970 under each order that makes a date of the text."""
    text = _WEEKDAY.sub("", text)
    if found := _NUMERIC.fullmatch(text):
        numbers = [part for part in found.groups() if part and part.isdigit()]
        if len(numbers[0]) == 4:
            return _whatever_the_order(*numbers)
        days = {name: _day(*(numbers[index] for index in places)) for name, places in _ORDERS.items()}
        return {name: day for name, day in days.items() if day is not None}
    if re.fullmatch(r"(19|20)\d{6}", text):
        return _whatever_the_order(text[:4], text[4:6], text[6:])
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b| de ", " ", text.casefold()))
    numbers, names = [word for word in words if word.isdecimal()], [word for word in words if not word.isdecimal()]
    if len(numbers) != 2 or len(names) != 1 or not (month := _MONTHS.get(names[0][:4]) or _MONTHS.get(names[0][:3])):
        return {}
    year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return _whatever_the_order(year, str(month), day)


def _whatever_the_order(year: str, month: str, day: str) -> dict[str, int]:
    found = _day(year, month, day)
    return {} if found is None else dict.fromkeys(_ORDERS, found)


def _day(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000
    if not 1900 <= century + int(year) < 2200:
        return None
    try:
        return date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None
