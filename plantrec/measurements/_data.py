"""Where the readings are, and the settings that settle how to read them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from plantrec._errors import InputError, listing, suggest
from plantrec._units import seconds

_DAY = 86400  # seconds
_CHOICES = {
    "decimal": (".", ","),
    "dates": ("day-first", "month-first", "year-first"),
    "stamps": ("start", "end"),
    "steady": ("flag", "pick", "off"),
}


@dataclass(frozen=True, eq=False)
class Data:
    """Readings with the settings of a case file's [data]. `source` is a file, a DataFrame, or a list of those.

    A setting is needed only where the table does not tell; the error then names it.
    """

    source: Any = None
    _: KW_ONLY
    sheet: str | Sequence[str] | None = None
    label: str | None = None
    tag: str | None = None
    value: str | None = None
    quality: str | None = None
    good: Sequence[str | float] = ()
    missing: Sequence[str | float] = ()
    units: Mapping[str, str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    timezone: str | None = None
    stamps: str | None = None
    period: str | None = None
    average: str | None = None
    day_starts: str | None = None
    steady: str | None = None

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (given := getattr(self, key)) not in (None, *choices):
                raise InputError(f"{key} must be {listing(map(_quoted, choices), last='or')}, not {_quoted(given)}.")
        for key in ("good", "missing"):
            if not isinstance(getattr(self, key), list | tuple):
                raise InputError(f"{key} must be a list.")
        meanings = {} if self.units is None else self.units
        if not (
            isinstance(meanings, Mapping) and all(isinstance(each, str) for each in (*meanings, *meanings.values()))
        ):
            raise InputError('units must say what each of the data\'s units means, as in { "Tons/Day" = "t/d" }.')
        for key in ("steady", "day_starts"):
            if self.average is None and getattr(self, key) is not None:
                raise InputError(f'{key} applies to windows. Set their length too, as in average = "1 h".')
        if self.average is not None and ((window := self._window) % _DAY and (_DAY % window or window % 1)):
            raise InputError(f'average must be whole days, or divide a day evenly; "{self.average}" does neither.')
        if self.period is not None:
            seconds("period", self.period)
        try:
            b"\xb0".decode(self.encoding or "cp1252", errors="replace")
        except (LookupError, TypeError, UnicodeError):
            raise InputError(f'encoding must be a name such as "cp1251", not "{self.encoding}".') from None
        _ = self._zone, self._day_start

    @property
    def _window(self) -> float:
        return seconds("average", self.average)

    @property
    def _day_start(self) -> int:
        """In seconds after midnight."""
        if not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", str(self.day_starts or "0:00"))):
            raise InputError(f'day_starts must be a time such as "06:00", not "{self.day_starts}".')
        return 3600 * int(found[1]) + 60 * int(found[2])

    @property
    def _zone(self) -> ZoneInfo | None:
        try:
            return None if self.timezone is None else ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError, TypeError):
            known = suggest(str(self.timezone), sorted(available_timezones()))
            raise InputError(
                f'timezone must be a name such as "Europe/Berlin", not "{self.timezone}".{known}'
            ) from None

    @property
    def _settings(self) -> dict[str, Any]:
        """Those that are given."""
        given = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {
            key: value if isinstance(value, str) else dict(value) if key == "units" else list(value)
            for key, value in given.items()
            if value
        }


def _quoted(text: object) -> str:
    return f'"{text}"'
