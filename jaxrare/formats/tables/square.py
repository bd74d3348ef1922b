"""Square matrices as tables, with or without labels on their rows and columns."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrare.errors import InputError
from jaxrare.formats import tabular
from jaxrare.formats.tables.edge_list import tidy
from jaxrare.formats.tables.headings import is_per_cent
from jaxrare.formats.tables.numerals import NumberColumn, is_number
from jaxrare.models.chain import Chain
from jaxrare.models.labels import by_label, numeral


class Row(NamedTuple):
    line: int
    cells: list[str]


class Square(NamedTuple):
    """One way to read a table. Labels are `None` where it has none."""

    body: list[Row]
    rows: list[str] | None
    columns: list[str] | None
    corner: str = ""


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


def squares(rows: list[Row]) -> Iterator[Square]:
    """The readings that the table's shape allows."""
    head, count = rows[0].cells, len(rows)
    firsts, width = [row.cells[0] for row in rows], max(len(row.cells) for row in rows)
    named = [_plain(cell) for cell in head[-(count - 1) :]]
    if count > 1 and width == count and len(head) >= count - 1 and len(set(named)) == count - 1:
        same = set(named) == set(map(_plain, firsts[1:]))
        corner = head[0] if len(head) == count else ""
        if (same or _are_labels(head[-(count - 1) :])) and not is_number(corner):
            yield Square(_padded(rows[1:], 1, count - 1), firsts[1:], head[-(count - 1) :], corner)
            return
    if width == count:
        yield Square(_padded(rows, 0, count), None, None)
    if width == count - 1 and _are_labels(head) and len(head) == width:
        yield Square(_padded(rows[1:], 0, width), None, head)
    if width == count + 1 and _are_labels(firsts) and is_number(head[1] or "0"):
        yield Square(_padded(rows, 1, count), firsts, None)


def _plain(label: str) -> str:
    return numeral(label) or tidy(label)


def _labels(square: Square) -> tuple[list[str] | None, list[str] | None]:
    """Rows that are only numbered, or R's V1, V2 and so on, leave the naming to the other side."""
    rows, columns = (each and list(map(_plain, each)) for each in square[1:3])
    if rows is None or columns is None or set(rows) == set(columns):
        return rows or columns, columns or rows
    counts = [
        [f"{mark}{n + k}" for k in range(len(rows))] for n in (0, 1) for mark in ("", "V", "X")
    ]
    if columns in counts:
        return rows, rows
    return (columns, columns) if rows in counts else (rows, columns)


def read_square(square: Square, mark: str, start: Any, rates: bool | None) -> Chain:
    """An empty cell is zero."""
    role = {True: "rate", False: "probability", None: "number"}[rates]
    numbers = NumberColumn(role, None if rates is False else mark, is_per_cent(square.corner))
    for line, cells in square.body:
        numbers.extend([cell or "0" for cell in cells], [line] * len(cells))
    matrix, (rows, columns) = numbers.finish().reshape(len(square.body), -1), _labels(square)
    if rows is None or columns is None:
        return tabular.make_chain(matrix, start, rates)
    if set(rows) != set(columns):
        stray = next(iter(set(rows) - set(columns) or set(columns) - set(rows)))
        raise InputError(
            f"the rows and columns must have the same labels; one side lacks {stray!r}"
        )
    ordered = by_label(matrix, rows, columns, rows)
    listed = np.flatnonzero([any(row.cells) for row in square.body])
    return tabular.make_chain(ordered, start, rates, listed, names=rows)
