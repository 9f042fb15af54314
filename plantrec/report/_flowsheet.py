"""The flowsheet's drawing: where each node, stream and label goes. The page colours it for each period."""

from itertools import accumulate, pairwise

from plantrec.report._layers import Slot, arrange, settle
from plantrec.report._words import Record

MOST_STREAMS = 1500
_MOST_SLOTS = 40_000
_LETTER, _LONGEST_NAME = 7.6, 22  # pixels a character, and characters
_PORT, _MARGIN = 9, 14
_HEIGHTS = {"label": 31, "bend": 3}


def drawing(plant: Record | None) -> Record | None:
    """None if the model has no streams, or too many to draw."""
    ends = {name: (each.get("from"), each.get("to")) for name, each in (plant or {}).get("streams", {}).items()}
    if not plant or not any(map(any, ends.values())) or len(ends) > MOST_STREAMS:
        return None
    columns, routes = arrange(ends)
    slots = [slot for column in columns for slot in column]
    if len(slots) > _MOST_SLOTS:
        return None
    for slot in slots:
        slot.height = _HEIGHTS.get(slot.kind) or max(30, _PORT * (max(len(slot.left), len(slot.right)) + 1))
    settle(columns, gap=4)
    top = min(slot.y - slot.height / 2 for slot in slots) - _MARGIN
    for slot in slots:
        slot.y -= top
    spans = _spans(columns)
    return {
        "width": round(max(right for _, right in spans.values()) + _MARGIN),
        "height": round(max(slot.y + slot.height / 2 for slot in slots) + _MARGIN),
        "nodes": [_box(slot, spans) | {"tank": slot.name in plant["tanks"]} for slot in slots if slot.kind == "node"],
        "streams": [
            _box(next(slot for slot in route if slot.kind == "label"), spans) | {"path": _path(route, spans)}
            for route in routes.values()
        ],
    }


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "\u2026"


def _spans(columns: list[list[Slot]]) -> dict[int, tuple[float, float]]:
    """Each column's left and right. The steeper the streams between two, the more room they get."""
    widths = [
        max(
            34 if column[0].column % 2 == 0 else 40,
            8 + _LETTER * max(len(_short(slot.name)) * (slot.kind != "bend") for slot in column),
        )
        for column in columns
    ]
    rises = [max((abs(slot.y - other.y) for slot in column for other in slot.right), default=0) for column in columns]
    lefts = accumulate(
        (width + min(18 + rise / 10, 60) for width, rise in zip(widths, rises, strict=True)), initial=_MARGIN
    )
    return {column[0].column: (left, left + width) for column, left, width in zip(columns, lefts, widths, strict=False)}


def _box(slot: Slot, spans: dict[int, tuple[float, float]]) -> Record:
    left, right = spans[slot.column]
    sizes = {"x": (left + right) / 2, "y": slot.y, "width": right - left, "height": slot.height}
    return {"name": slot.name, "text": _short(slot.name)} | {key: round(size, 1) for key, size in sizes.items()}


def _port(slot: Slot, neighbour: Slot) -> float:
    """Streams meet a node's side in the order in which they arrive."""
    side = sorted(slot.right if neighbour.column > slot.column else slot.left, key=lambda each: each.y)
    return slot.y + _PORT * (side.index(neighbour) - (len(side) - 1) / 2)


def _path(route: list[Slot], spans: dict[int, tuple[float, float]]) -> str:
    forwards = route[-1].column > route[0].column
    near, far = (0, 1) if forwards else (1, 0)
    first = route[0]
    steps = [f"M{spans[first.column][far if first.kind == 'node' else near]:.1f} {_port(first, route[1]):.1f}"]
    for start, end in pairwise(route):
        x0, x1, y0, y1 = spans[start.column][far], spans[end.column][near], _port(start, end), _port(end, start)
        x1 -= (7 if forwards else -7) * (end.kind == "node")  # a straight end for the arrow
        steps.append(f"H{x0:.1f}C{(x0 + x1) / 2:.1f} {y0:.1f} {(x0 + x1) / 2:.1f} {y1:.1f} {x1:.1f} {y1:.1f}")
    return "".join([*steps, f"H{spans[route[-1].column][near if route[-1].kind == 'node' else far]:.1f}"])
