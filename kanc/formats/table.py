"""CSV and TSV, as people and spreadsheets write them."""

import codecs
import csv
import gzip
import re
import zlib
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from kanc.formats.files import check_size, damaged
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError, log

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MISSING = {"", "na", "n/a", "nan", "null", "none", "?", "-", "#n/a", "#div/0!", "#value!", "#num!"}
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}' ]\d{{3}})+(?!\d)") for mark in ".,"}
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'", "\ufeff": None})
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|#+[,;\t])")  # but not a spreadsheet's error
_SAMPLE = 50


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str] | None
    lines: list[int]  # the line number of each row
    cells: Array  # [rows, columns]: numbers where the whole table is plain, else text

    @property
    def width(self) -> int:
        return int(self.cells.shape[1])

    def title(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({self.header[column]})" if self.header else "")

    def is_text(self, column: int) -> bool:
        if self.cells.dtype != object:
            return False
        return not any(_NUMERIC.fullmatch(cell) for cell in self.cells[:, column])

    def words(self, column: int) -> list[str]:
        for row, cell in enumerate(self.cells[:, column]):
            if cell.lower() in _MISSING - {"none"}:
                raise self._refusal(row, column)
        return list(self.cells[:, column])

    def numbers(self, columns: list[int]) -> Array:
        if self.cells.dtype != object:
            values = self.cells[:, columns]
        else:
            decimal = self._decimal_mark()
            values = np.array(
                [[_number(c, decimal) for c in row] for row in self.cells[:, columns]]
            )
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise self._refusal(row, columns[column])
        return values

    def _refusal(self, row: int, column: int) -> KancError:
        cell = str(self.cells[row, column])
        problem = "a missing value" if cell.lower() in _MISSING else f"{cell[:40]!r}, not a number"
        where = f"line {self.lines[row]} (data row {row + 1}), {self.title(column)}"
        return KancError(
            f"{self.path}, {where}: {problem}. Fill it in, or remove the row or column."
        )

    def _decimal_mark(self) -> str:
        """The mark that some cell can only be using as a decimal point."""
        sure: dict[str, str] = {}
        doubtful: dict[str, str] = {}
        for cell in self.cells.flat:
            mark = max(".,", key=cell.rfind)
            if mark in cell and _NUMERIC.fullmatch(cell):
                (doubtful if _GROUPED[mark].fullmatch(cell) else sure).setdefault(mark, cell)
        if len(sure) == 2 or (not sure and len(doubtful) == 2):
            one, other = (sure or doubtful).values()
            raise KancError(
                f"{self.path} mixes {one} and {other}. Use one decimal mark throughout."
            )
        if not sure and "," in doubtful:
            raise KancError(
                f"{self.path}: in {doubtful[',']} the comma may mark decimals or thousands. Save "
                "the numbers with a decimal point and no grouping."
            )
        return next(iter(sure), ".")


def _number(cell: str, decimal: str) -> float:
    if not _NUMERIC.fullmatch(cell):
        return np.nan
    if grouped := _GROUPED["," if decimal == "." else "."].match(cell):
        cell = re.sub(r"[.,' ]", "", grouped[0]) + cell[grouped.end() :]
    try:
        return float(cell.replace(decimal, "."))
    except ValueError:
        return np.nan


def read_table(path: Path, gzipped: bool) -> Table:
    text = _decode(path, gzipped).rstrip("\x1a")
    text = text if text.isascii() else text.translate(_PLAIN)
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    filled = [(number, line) for number, line in numbered if line.strip(' \t,;|"')]
    comments = [
        line.lstrip("# ") for _, line in takewhile(lambda item: _COMMENT.match(item[1]), filled)
    ]
    lines = [(number, line) for number, line in filled if not _COMMENT.match(line)]
    separator = None
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.IGNORECASE)):
        separator, lines = hint[1], lines[1:]
    separator = separator or _separator([line for _, line in lines[:_SAMPLE]])
    sample = [_split(line, separator) for _, line in lines[:_SAMPLE]]
    start = _first_data_row(sample)
    if start is None:
        raise KancError(f"{path} has no rows of numbers. Give npz, npy, pt, IDX, CSV or TSV data.")
    width = Counter(map(len, sample[start:])).most_common(1)[0][0]
    # The first of several, since a row of units may follow. np.savetxt writes it as a comment.
    above = [*sample[:start], *(_split(line, separator) for line in comments[-1:])]
    header = next((row for row in above if _is_header(row, width)), None)
    if skipped := start - (header in sample[:start]):
        log.warning(f"assumed: {skipped} line(s) at the top of {path.name} are a title or units")
    if header and any(map(_NUMERIC.fullmatch, header)):
        log.warning(f"assumed: the line {' '.join(header[:4])} ... of {path.name} is a header")
    lines = lines[start:]
    try:
        delimiter = None if separator == " " else separator
        cells = np.loadtxt((line for _, line in lines), None, None, delimiter, ndmin=2)
    except ValueError:
        cells = _text_cells(path, lines, separator, len(header) if header else width)
    if header is not None:
        header = (header + [""] * cells.shape[1])[: cells.shape[1]]
    return Table(path, header, [number for number, _ in lines], cells)


def _decode(path: Path, gzipped: bool) -> str:
    try:
        with gzip.open(path) if gzipped else path.open("rb") as file:
            pieces = []
            while piece := file.read(1 << 26):
                pieces.append(piece)
                check_size(path, sum(map(len, pieces)))
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(path, error) from None
    data = b"".join(pieces)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")  # digits are the same in every such code page


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _separator(lines: list[str]) -> str:
    """The comma comes late, since it may be a decimal mark, and the space last."""
    last = lines[len(lines) // 2 :]
    for separator in "\t;|, ":
        rows = [_split(line, separator) for line in last]
        split = [row for row in rows if len(row) > 1 and any(map(_NUMERIC.fullmatch, row))]
        spaced = separator == "," and all(
            re.fullmatch(r"(\S*\d,\d\S* +)+\S+ *", line) for line in last
        )
        if 2 * len(split) > len(rows) and not spaced:
            return separator
    return ","


def _first_data_row(rows: list[list[str]]) -> int | None:
    """The first row that has numbers where the rows after it have them."""
    counts = [sum(bool(_NUMERIC.fullmatch(cell)) for cell in row) for row in rows]
    usual = Counter(count for count in counts if count).most_common(1)
    if not usual:
        return None
    typical = rows[len(counts) - 1 - counts[::-1].index(usual[0][0])]
    for place, (row, count) in enumerate(zip(rows, counts, strict=True)):
        numbers = [cell for cell in row if _NUMERIC.fullmatch(cell)]
        words = [
            c for c, t in zip(row, typical, strict=False) if _NUMERIC.fullmatch(t) and _is_word(c)
        ]
        # pandas names its columns 0, 1, 2, ... when it is given no names.
        numbered = (
            place == 0 and len(rows) > 1 and count > 1 and numbers == list(map(str, range(count)))
        )
        missing = any(cell.lower() in _MISSING - {""} for cell in row)
        if count and not (numbered or words) and (2 * count > usual[0][0] or missing):
            return place
    return None


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and cell.lower() not in {*_MISSING, "inf", "infinity"}


def _is_header(row: list[str], width: int) -> bool:
    filled = sum(map(bool, row))
    return abs(len(row) - width) <= 1 and (filled > 1 or (width <= 2 and len(row) == width))


def _text_cells(path: Path, lines: list[tuple[int, str]], separator: str, width: int) -> Array:
    rows = [_split(line, separator) for _, line in lines]
    used = max(max((i + 1 for i, cell in enumerate(row) if cell), default=0) for row in rows)
    width = min(width, used)  # trailing separators add no column
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) < width or any(row[width:]):
            raise KancError(
                f"{path}, line {number}: {len(row)} values, where other rows have {width}. Mend "
                "or remove the row."
            )
    return np.array([row[:width] for row in rows], object)
