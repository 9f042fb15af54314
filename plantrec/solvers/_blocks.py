"""Ordering equations so that each small block can be solved once those before it are: the block-triangular form."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Block:
    """As many equations as unknowns, which must be solved together."""

    rows: list[int]
    columns: list[int]


def stages(unknowns_in: Mapping[int, Sequence[int]]) -> list[list[Block]]:
    """Blocks, grouped so that each needs only the stages before its own. The argument gives each row's unknowns.

    Where there are too many rows, the last are left out. Where there are too many unknowns, a row takes its first.
    """
    row_of = _matching(unknowns_in)
    needs = {column: [other for other in unknowns_in[row] if other in row_of] for column, row in row_of.items()}
    stage_of: dict[int, int] = {}
    found: list[list[Block]] = []
    for columns in _cycles(needs):
        earlier = (stage_of[other] for column in columns for other in needs[column] if other in stage_of)
        stage = max(earlier, default=-1) + 1
        stage_of |= dict.fromkeys(columns, stage)
        if stage == len(found):
            found.append([])
        found[stage].append(Block([row_of[column] for column in columns], columns))
    return found


def _matching(unknowns_in: Mapping[int, Sequence[int]]) -> dict[int, int]:
    """The row that determines each unknown. Each row in turn takes a free unknown, or has earlier rows make way."""
    row_of: dict[int, int] = {}
    column_of: dict[int, int] = {}
    exhausted: set[int] = set()  # unknowns from which no chain leads to a free one; none ever will
    for row in unknowns_in:
        reached_from: dict[int, int] = {}
        waiting, free = deque([row]), None
        while waiting and free is None:
            asking = waiting.popleft()
            for column in unknowns_in[asking]:
                if column in reached_from or column in exhausted:
                    continue
                reached_from[column] = asking
                if column not in row_of:
                    free = column
                    break
                waiting.append(row_of[column])
        if free is None:
            exhausted.update(reached_from)
        while free is not None:
            taker = reached_from[free]
            given_up = column_of.get(taker)
            row_of[free], column_of[taker] = taker, free
            free = given_up
    return row_of


def _cycles(needs: Mapping[int, Sequence[int]]) -> Iterator[list[int]]:
    """The groups that need one another, each after all that it needs: Tarjan's algorithm, without recursion."""
    lowest: dict[int, float] = {}  # the earliest open node that each reaches; infinite once it is in a group
    open_nodes: list[int] = []
    for root in needs:
        if root in lowest:
            continue
        path = [(root, 0, iter(needs[root]))]
        lowest[root] = 0
        open_nodes.append(root)
        while path:
            node, place, remaining = path[-1]
            unseen = next((other for other in remaining if other not in lowest), None)
            if unseen is not None:
                path.append((unseen, len(open_nodes), iter(needs[unseen])))
                lowest[unseen] = len(open_nodes)
                open_nodes.append(unseen)
                continue
            path.pop()
            lowest[node] = min(lowest[other] for other in [node, *needs[node]])
            if lowest[node] == place:
                group = open_nodes[place:]
                del open_nodes[place:]
                lowest |= dict.fromkeys(group, float("inf"))
                yield group
