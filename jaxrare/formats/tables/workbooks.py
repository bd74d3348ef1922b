"""Excel workbooks. A sheet is read as the table of text that it shows, at full precision."""

import csv
import io
import re
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

from jaxrare.errors import InputError, unknown_name
from jaxrare.formats import tabular
from jaxrare.formats.tables.layouts import MOST_CELLS, looks_like_a_table, read_table
from jaxrare.formats.text import read_bytes
from jaxrare.models.chain import Chain

MAX_BYTES = 256 * 2**20
"""Unpacked."""
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')


def _text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None and written.data_type == "f":
        raise InputError(
            f"the formula in {written.coordinate} has no stored value; open the workbook in a "
            "spreadsheet program, and save it"
        )
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else " ".join(str(value).split())
    if "%" in (cell.number_format or "").replace('"%"', "").replace("\\%", ""):
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    # The last zero keeps 1.234 from looking like a thousand and more.
    return repr(value) + "0" * (repr(value)[-4:-3] == "." and "e" not in repr(value))


def _fill_merged(rows: list[list[str]], xml: bytes) -> None:
    """A cell that is merged down a column stands in each of its rows, as in pandas' indices."""
    from openpyxl.utils import column_index_from_string

    for letters, first, last in _MERGED.findall(xml):
        column, merged = (
            column_index_from_string(letters.decode()),
            rows[int(first) - 1 : int(last)],
        )
        for row in merged[1:]:
            if min(len(row), len(merged[0])) >= column:
                row[column - 1] = merged[0][column - 1]


def _as_text(values: Any, formulas: Any, archive: zipfile.ZipFile) -> str:
    rows, count = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()
    for cells, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        count += len(cells) + 1
        if count > MOST_CELLS:
            raise InputError(f"a sheet may have at most {MOST_CELLS:,} cells")
        rows.append(list(map(_text, cells, written)))
    _fill_merged(rows, archive.read(values._worksheet_path))  # Read-only sheets omit merges.
    indents = (next(n for n, cell in enumerate(row) if cell) for row in rows if any(row))
    margin, text = min(indents, default=0), io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(row[margin:] for row in rows)
    return text.getvalue()


def _sheets(data: bytes, wanted: str | None) -> dict[str, str]:
    try:
        import openpyxl
    except ImportError:
        raise InputError("reading a workbook needs openpyxl: pip install 'jaxrare[xlsx]'") from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"unpacked, it is past the limit of {MAX_BYTES // 2**20} MiB")
            warnings.simplefilter("ignore")
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored)
                for stored in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets]
            if wanted is not None and wanted not in names:
                raise unknown_name("sheet", str(wanted), names)
            chosen = names if wanted is None else [wanted]
            return {name: _as_text(values[name], formulas[name], archive) for name in chosen}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets every kind through from a damaged file.
        raise InputError(f"not a valid workbook: {error}") from error


def read_workbook(
    path: Path, start: Any, rates: bool | None, layout: str | None = None, sheet: str | None = None
) -> Chain:
    """Of several sheets, one alone must look like a chain, unless `sheet` names one."""
    data = read_bytes(path, MAX_BYTES)
    with tabular.naming(path):
        sheets = {name: text for name, text in _sheets(data, sheet).items() if text.strip()}
        tables = {name: text for name, text in sheets.items() if looks_like_a_table(text)} or sheets
        if len(tables) > 1:
            shown = ", ".join(map(repr, tables))
            raise InputError(
                f"any of the sheets {shown} may be the chain; pass sheet=... (--sheet)"
            )
        return read_table(next(iter(tables.values()), ""), start, rates, layout)
