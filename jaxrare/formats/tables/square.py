"""Square matrices as tables, with or without labels on their rows and columns."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrare.errors import InputError
from jaxrare.formats import tabular
from jaxrare.formats.tables.edge_list import tidy
from jaxrare.formats.tables.headings import Title, is_per_cent
from jaxrare.formats.tables.numerals import NumberColumn, is_number
from jaxrare.models.chain import Chain
from jaxrare.models.labels import by_label, numeral, phantom

_TOTAL = re.compile(r"(?:(?:row|col|column|grand)[ _]?)?(?:total|sum|all)s?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Square(NamedTuple):
    """One way to read a table. Labels are `None` where it has none."""

    body: list[Row]
    rows: list[str] | None
    columns: list[str] | None
    is_per_cent: bool
    aliases: Sequence[str] = ()
    """The words of a comment, which may name the states or be prose."""


def _are_labels(cells: list[str]) -> bool:
    """Distinct texts, which count up if they are all numbers."""
    if len(set(cells)) < len(cells) or not all(cells):
        return False
    if not all(map(is_number, cells)):
        return True
    return any(
        [numeral(cell) for cell in cells] == [str(n + k) for k in range(len(cells))] for n in (0, 1)
    )


def _padded(rows: list[Row], first: int, width: int) -> list[Row]:
    return [Row(line, (cells + [""] * width)[first : first + width]) for line, cells in rows]


def _without_counts(rows: list[Row]) -> list[Row]:
    """pandas and R may number the rows, in a column before their labels."""
    head, body = rows[0].cells, [row.cells for row in rows[1:]]
    counted = all(len(cells) > 1 and cells[0].isdecimal() and cells[1] for cells in body)
    if head[0] or not counted or all(is_number(cells[1]) for cells in body):
        return rows
    return [Row(line, cells[1:]) for line, cells in rows]


def _labelled(rows: list[Row], width: int, title: Title) -> Square | None:
    """With labels on both sides. They need not be the same, since a state may have no row."""
    head = rows[0].cells
    while len(rows[-1].cells) == 1 and _plain(rows[-1].cells[0]) not in map(_plain, head):
        rows = rows[:-1]  # A note below the table.
    firsts = [row.cells[0] for row in rows[1:]]
    corner, columns = (head[0], head[1:]) if len(head) == width else ("", head)
    across, down = set(map(_plain, columns)), set(map(_plain, firsts))
    if len(across) != width - 1 or len(down) < len(firsts) or is_number(corner):
        return None
    fits = not down.isdisjoint(across) or len(firsts) == len(columns)
    if not (firsts and (down <= across or (fits and _are_labels(columns)))):
        return None
    per_cent = is_per_cent(corner) or title.is_per_cent
    return Square(_padded(rows[1:], 1, width - 1), firsts, columns, per_cent)


def squares(rows: list[Row], title: Title) -> Iterator[Square]:
    """The readings that the table's shape allows."""
    rows = _without_counts(rows)
    head, count, per_cent = rows[0].cells, len(rows), title.is_per_cent
    firsts, width = [row.cells[0] for row in rows], max(len(row.cells) for row in rows)
    if labelled := _labelled(rows, width, title):
        yield labelled
        return
    while len(rows[-1].cells) == 1 and len(rows) > width and not is_number(firsts[-1]):
        rows, firsts, count = rows[:-1], firsts[:-1], count - 1
    if width == count:
        named = len(set(title.words)) == len(title.words) == count
        yield Square(_padded(rows, 0, count), None, None, per_cent, title.words * named)
    if width == count - 1 and _are_labels(head) and len(head) == width:
        yield Square(_padded(rows[1:], 0, width), None, head, per_cent)
    if width == count + 1 and _are_labels(firsts) and is_number(head[1] or "0"):
        corner, columns = title.words[:-count], title.words[-count:]
        is_head = {*columns} == {*firsts}  # A corner that begins with # or % looks like a comment.
        per_cent |= is_head and any(is_per_cent(title.mark + word) for word in corner)
        yield Square(_padded(rows, 1, count), firsts, columns if is_head else None, per_cent)


def _plain(label: str) -> str:
    return numeral(label) or tidy(label)


def _labels(square: Square) -> tuple[list[str] | None, list[str] | None]:
    """Rows that are only numbered, or R's V1, V2 and so on, leave the naming to the other side."""
    rows, columns = (each and list(map(_plain, each)) for each in square[1:3])
    if rows is None or columns is None or set(rows) == set(columns):
        return rows or columns, columns or rows
    if len(rows) != len(columns):
        return rows, columns
    counts = [
        [f"{mark}{n + k}" for k in range(len(rows))] for n in (0, 1) for mark in ("", "V", "X")
    ]
    if columns in counts:
        return rows, rows
    return (columns, columns) if rows in counts else (rows, columns)


def _is_total(matrix: np.ndarray, own: list[str], others: list[str]) -> bool:
    """Whether the last column only sums the rest. A state may be called "total" too."""
    if not _TOTAL.fullmatch(own[-1]) or (own[-1] in others and not matrix[-1, -1]):
        return False
    sizes = np.abs(matrix).sum(axis=1)
    return bool(np.all(np.abs(matrix[:, :-1].sum(axis=1) - matrix[:, -1]) <= 1e-4 * sizes))


def _check_sides(rows: list[str], columns: list[str], rates: bool | None) -> None:
    """Where one side has more labels, only the sums of probabilities can show that it is right."""
    strays = [*sorted({*rows} - {*columns})[:1], *sorted({*columns} - {*rows})[:1]]
    if len(strays) > (0 if rates else 1):
        raise InputError(
            f"the rows and columns should have the same labels, but one side lacks {strays[0]!r}; "
            "if every label is a state, pass layout='matrix' (--layout)"
        )


def read_square(
    square: Square, mark: str, start: Any, rates: bool | None, is_chosen: bool
) -> Chain:
    """An empty cell is zero, and a state with no row is absorbing."""
    role = {True: "rate", False: "probability", None: "number"}[rates]
    numbers = NumberColumn(role, None if rates is False else mark, square.is_per_cent)
    for line, cells in square.body:
        numbers.extend([cell or "0" for cell in cells], [line] * len(cells))
    matrix, (rows, columns) = numbers.finish().reshape(len(square.body), -1), _labels(square)
    if rows is None or columns is None:
        labels = {word: [place] for place, word in enumerate(square.aliases) if not is_number(word)}
        return tabular.make_chain(matrix, start, rates, labels=labels)
    down, across = _is_total(matrix.T, rows, columns), _is_total(matrix, columns, rows)
    rows, columns = rows[: len(rows) - down], columns[: len(columns) - across]
    if not is_chosen:
        _check_sides(rows, columns, rates)
    names = list(dict.fromkeys(rows + columns))
    ordered = by_label(matrix[: len(rows), : len(columns)], rows, columns, names)
    if {*rows} != {*columns} and (found := phantom(names, ordered.row, ordered.col)):
        raise InputError(found[1])
    listed = np.flatnonzero([any(row.cells) for row in square.body[: len(rows)]])
    return tabular.make_chain(ordered, start, rates, listed, names=names)
