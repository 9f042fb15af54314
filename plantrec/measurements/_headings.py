"""Finding a table's header, and what each heading stands for."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from plantrec.measurements._cells import as_text, fold, plain
from plantrec.measurements._data import Data
from plantrec.measurements._files import Rows

# The usual headings of a long table's columns, the likeliest first.
_ROLES = {
    "tag": "tag tagname tagid tagpath varname meter point pointname item itemid sensor variable signal instrument "
    "name attribute",
    "value": "value val reading measurement numericvalue floatvalue varvalue avg average mean wert valeur valor",
    "quality": "quality opcquality qualitycode status statuscode flag good isgood valid validity questionable bad "
    "qualitaet confidence dataintegrity",
    "unit": "unit units uom eu engunits engineeringunits unitsabbreviation unitofmeasure einheit",
}
_BRACKETS = re.compile(r"(.+?)\s*(?:\((.+)\)|\[(.+)\])", re.DOTALL)
_SUFFIX = re.compile(
    r"(.+?)[\s._:-]+(value|quality|status|confidence)|(.+?)(?:\s*\n|,| in | /| )\s*(\S+)", re.IGNORECASE
)
_SERVER = re.compile(r"^\\\\[^\\]+\\")  # PI writes \\server\tag
_LONG = 1.5  # the score of a long table's header: above one stray tag, and below two


@dataclass(frozen=True)
class Heading:
    """A column of one meter: its readings, in a stated unit or not, or their quality."""

    tag: str
    unit: str | None = None
    quality: bool = False


class Tags:
    """The meters' tags, as a table may spell them."""

    def __init__(self, names: Collection[str], data: Data) -> None:
        self._names, self._data = names, data

    @cached_property
    def _folded(self) -> dict[str, str]:
        folds = [_loosely(name) for name in self._names]
        counts = Counter(folds)
        return {key: name for key, name in zip(folds, self._names, strict=True) if counts[key] == 1}

    def find(self, text: str) -> str | None:
        """Case, spacing and hyphens may differ, if that leaves one tag."""
        return text if text in self._names else self._folded.get(_loosely(_SERVER.sub("", text)))

    def heading(self, text: str) -> Heading | None:
        if len(text) > 300 and text not in self._names:  # a whole line, under the wrong delimiter
            return None
        if tag := self.find(text):
            return Heading(tag)
        text = plain(text)
        if (found := _BRACKETS.fullmatch(text)) and (inner := self.heading(found[1])):
            return Heading(inner.tag, found[2] or found[3], inner.quality or role_of(found[2] or found[3]) == "quality")
        if (found := _SUFFIX.fullmatch(text)) and (tag := self.find(found[1] or found[3])):
            is_unit = found[4] and ("/" in found[4] or "\u00b0" in found[4] or "%" in found[4] or "\n" in text)
            return Heading(tag, found[4], (found[2] or "value").casefold() != "value") if found[2] or is_unit else None
        return None

    def headings(self, texts: Sequence[str]) -> list[Heading | None]:
        """A heading that is a tag to the letter wins over one that only resembles it."""
        exact = {text for text in texts if text in self._names}
        found = [self.heading(text) for text in texts]
        return [
            None if each and text not in exact and each.tag in exact and not each.quality else each
            for text, each in zip(texts, found, strict=True)
        ]

    def role(self, role: str, headings: Sequence[str]) -> int | None:
        """The column of a long table that the settings, or else its heading, give this role."""
        if given := getattr(self._data, role, None):
            return next((index for index, text in enumerate(headings) if fold(text) == fold(given)), None)
        words = [word_of(text) for text in headings]
        return next((words.index(word) for word in _ROLES[role].split() if word in words), None)

    def find_header(self, rows: Rows) -> tuple[float, int]:
        """The row that names the most meters, or that has a long table's headings; and how well."""
        texts = [[cell if type(cell) is str else as_text(cell) for cell in row] for row in rows]
        named = [self._named(row) for row in texts]
        counts = [len(set(each.values())) for each in named]
        if max(counts, default=0) > 1 and not self._data.tag:
            return max(counts), counts.index(max(counts))
        for index, row in enumerate(texts):
            if self.role("tag", row) is not None and self.role("value", row) is not None:
                return _LONG, index
        widths = [sum(bool(text.strip()) for text in row) for row in texts]
        if not any(counts):
            return -1 / (1 + max(widths, default=0)), widths.index(max(widths)) if widths else 0
        first = next(index for index, count in enumerate(counts) if count)
        column = next(iter(named[first]))
        if len({each[column] for each in named if column in each}) == 1:
            return 1, first
        # Several tags run down one column, so the header is the first row that is as full as theirs.
        full = max(widths[first] - 1, min(widths[first], 2))
        return _LONG, next(index for index, width in enumerate(widths) if width >= full)

    def _named(self, row: Sequence[str]) -> dict[int, str]:
        """The tags in a row, by column. Numbers are passed over quickly, since most rows hold nothing else."""
        worded = (
            (index, text) for index, text in enumerate(row) if text.strip("0123456789.,;-: \t") or text in self._names
        )
        return {index: found.tag for index, text in worded if (found := self.heading(text))}


def role_of(heading: str) -> str | None:
    word = word_of(heading)
    if word.endswith(("quality", "qstatus")):
        return "quality"
    return next((role for role, words in _ROLES.items() if word in words.split()), None)


def split_unit(heading: str) -> tuple[str, str | None]:
    found = _BRACKETS.fullmatch(plain(heading)) if len(heading) < 200 else None
    return (found[1], found[2] or found[3]) if found else (heading, None)


def _loosely(tag: str) -> str:
    return fold(tag.replace("-", " "))


def word_of(heading: str) -> str:
    return re.sub(r"[\W_]", "", split_unit(heading[:80])[0].casefold().replace("\u00e4", "ae"))
