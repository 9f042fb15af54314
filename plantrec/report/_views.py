"""What a Result asks of this folder. Each view loads its own libraries."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from plantrec.report._save import save
from plantrec.report._words import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["as_html", "plot", "save"]


def as_html(record: Record) -> str:
    from plantrec.report._html import fragment

    return fragment(record)


def plot(record: Record, names: Sequence[str], period: Record | None) -> "Figure":
    from plantrec.report import _plots

    return _plots.plot(record, names, period)
