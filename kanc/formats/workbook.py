"""Excel workbooks. A formula counts as the value that was saved with it."""

import datetime
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from kanc.formats.cells import same_name, spelled
from kanc.formats.files import damaged, open_zip
from kanc.formats.table import Table
from kanc.formats.table_layout import SAMPLE, Row, find_layout, text_table
from kanc.ir.errors import KancError, log
from kanc.ir.signature import listed

MAX_UNPACKED_BYTES = 512 << 20  # some ten million cells, which take minutes to parse


def is_workbook(path: Path) -> bool:
    with open_zip(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_workbook(
    path: Path, sheet: str | None, splits: Sequence[str], known: Collection[str]
) -> Table:
    """The sheet named `sheet`; else the only one with data, or with `known`, or of `splits`."""
    sheets = _sheets(path, sheet)
    with_data = {
        title: rows
        for title, rows in sheets.items()
        if any(isinstance(value, int | float) for _, row in rows[:SAMPLE] for value in row)
    } or sheets
    wanted = set(map(same_name, known))
    holders = [
        title
        for title, rows in with_data.items()
        if wanted and any(wanted <= {same_name(str(v)) for v in row} for _, row in rows[:SAMPLE])
    ]
    named = [title for split in splits for title in with_data if title.strip().lower() == split]
    chosen = next((c[0] for c in (list(with_data), holders, named[:1]) if len(c) == 1), None)
    if chosen is None:
        raise KancError(
            f"{path} has the sheets {listed(list(with_data))}. Name one, as in "
            f"{path}#{next(iter(with_data), 'Sheet1')}."
        )
    if len(with_data) > 1:
        log.warning(
            f"assumed: the sheet {chosen} of {path.name} holds the rows (FILE#SHEET chooses)"
        )
    rows = _as_text(sheets[chosen])
    layout = find_layout(str(path), [row for row in rows if row[1]][:SAMPLE], known)
    return text_table(str(path), rows, layout, "row")


def _sheets(path: Path, title: str | None) -> dict[str, list[tuple[int, tuple[Any, ...]]]]:
    import openpyxl

    with open_zip(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise KancError(
                f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB for a "
                "workbook. Save the sheet as CSV or Parquet."
            )
    found = {}
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                if sheet.title == title or (title is None and sheet.sheet_state == "visible"):
                    sheet.reset_dimensions()  # some programs declare too few rows, or a million
                    rows = enumerate(sheet.iter_rows(values_only=True), 1)
                    found[sheet.title] = [r for r in rows if any(v is not None for v in r[1])]
    except Exception as error:  # zip, XML and openpyxl errors share no base class
        raise damaged(path, error) from None
    if title is not None and not found:
        raise KancError(f"{path} has no sheet {title!r}. It has {listed(book.sheetnames)}.")
    return found


def _as_text(rows: list[tuple[int, tuple[Any, ...]]]) -> list[Row]:
    """Without the columns that are empty throughout."""

    def text(value: Any) -> str:
        is_day = isinstance(value, datetime.datetime) and value.time() == datetime.time()
        return spelled(value.date() if is_day else value)

    used = sorted({c for _, row in rows for c, value in enumerate(row) if value is not None})
    return [(line, [text(row[c]) if c < len(row) else "" for c in used]) for line, row in rows]
