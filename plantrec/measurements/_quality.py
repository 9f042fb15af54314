"""A historian's quality flags. Numbers mean different things in each historian, so few are taken on trust."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from plantrec._errors import InputError, listing
from plantrec.measurements._cells import Cells, fold, plain
from plantrec.measurements._data import Data
from plantrec.measurements._headings import Heading, role_of, word_of
from plantrec.measurements._numbers import Remark, Remarks, is_blank, is_status

_GOOD = re.compile(r"good.*|ok(ay)?|g|valid|normal|gut|success|19[2-9]|2[01]\d")  # OPC DA counts from 192
_BAD = re.compile(r"b|u|suspect|stale|substituted|doubtful|poor|schlecht|not_.*|fault|[1-4]\d{9}|0x[48].*")
_YES, _NO = {"true", "yes", "y"}, {"false", "no", "n"}


def wide_flags(
    cells: Cells, headings: Sequence[Heading | None], read: Mapping[int, str], data: Data
) -> dict[int, str | None]:
    """The columns of quality, and whose it is: by its heading, or if each meter is followed by one. A lone column of
    good and bad is the whole row's, and has no tag."""
    flags: dict[int, str | None] = {index: each.tag for index, each in enumerate(headings) if each and each.quality}
    loose = [index for index, each in enumerate(headings) if not each and role_of(cells.headings[index]) == "quality"]
    following: dict[int, str | None] = {index: read[index - 1] for index in loose if index - 1 in read}
    if len(following) == len(read):
        flags = following | flags
    elif len(loose) == 1 and word_of(cells.headings[loose[0]]).endswith("quality"):
        flags |= {loose[0]: None} if any(map(_GOOD.fullmatch, _words(cells, loose[0]))) else {}
    return {index: tag for index, tag in flags.items() if _holds_qualities(cells, index, data)}


def long_flags(cells: Cells, flags: list[int], data: Data) -> list[int]:
    """Beside a column of OPC's codes, a historian's own numbers add nothing that can be understood."""
    opc = [index for index in flags if "192" in _words(cells, index)]
    own = [index for index in flags if index not in opc and all(word.isdigit() for word in _words(cells, index))]
    return [
        index
        for index in flags
        if index not in own or not opc or data.good or _kind(cells.headings[index]) != "quality"
    ]


def _words(cells: Cells, index: int) -> list[str]:
    return [_word(text) for text in cells.columns[index].distinct[1]]


def _holds_qualities(cells: Cells, index: int, data: Data) -> bool:
    """A column called status may just as well say whether a pump is running."""
    words = _words(cells, index)
    known = _YES | _NO | set(map(_word, data.good))
    return any(word in known or word.isdigit() or _GOOD.fullmatch(word) or _is_bad(word) for word in words)


def read_qualities(cells: Cells, columns: Sequence[int], data: Data) -> dict[int, Remarks]:
    """For each column, the flags that are not good. What one column's codes show holds for the others."""
    kinds = {index: _kind(cells.headings[index]) for index in columns}
    words = {index: _words(cells, index) for index in columns}
    numbers = {kind: set[str]() for kind in kinds.values()}
    for index, kind in kinds.items():
        numbers[kind].update(word for word in words[index] if word.lstrip("-").isdigit())
    found = {}
    for index, kind in kinds.items():
        which, texts = cells.columns[index].distinct
        verdicts = [_is_good(word, kind, numbers[kind], set(map(_word, data.good))) for word in words[index]]
        if None in verdicts:
            doubtful = verdicts.index(None)
            raise InputError(
                f"{cells.place(int(np.argmax(which == doubtful)))}, column {cells.headings[index]}: "
                f'"{texts[doubtful][:40]}" could be a good quality or a bad one. '
                f"List the good ones among {listing(texts)} under [data], as good = [...]."
            )
        codes = np.where(np.array(verdicts), -1, np.arange(len(texts)))
        found[index] = Remarks(codes[which], [Remark("quality", plain(text)) for text in texts])
    return found


def _kind(heading: str) -> str:
    """Whether the heading asks if a reading is "bad" or "good", or else what its status, confidence or quality is."""
    patterns = {"bad": "questionable|bad", "good": "good|valid", "status": "status", "confidence": "confidence"}
    return next((kind for kind, pattern in patterns.items() if re.search(pattern, heading.casefold())), "quality")


def _is_good(word: str, kind: str, numbers: Collection[str], good: Collection[str]) -> bool | None:
    if is_blank(word):
        return True
    if kind in ("good", "bad") and word in {*_YES, *_NO, "1", "0"}:
        return (word in _YES or word == "1") == (kind == "good")
    if good:
        return word in good
    if kind == "confidence":  # Honeywell's, in per cent
        return {"100": True, "0": False, "-1": False}.get(word)
    if word in _YES or _GOOD.fullmatch(word):
        return True
    if word in _NO or _is_bad(word) or (word in numbers and any(map(_GOOD.fullmatch, numbers))):
        return False
    # Nobody exports nothing but bad readings.
    return True if word in ("0", "1", "100") and all(each == word or _is_bad(each) for each in numbers) else None


def _is_bad(word: str) -> bool:
    return bool(_BAD.fullmatch(word)) or is_status(word.replace("_", " "))


def _word(cell: object) -> str:
    return fold(str(cell)).removesuffix(".0")
