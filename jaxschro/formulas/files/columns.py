"""Two columns of numbers from a text file."""

import csv
import re
import reprlib
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from jaxschro.errors import InputError
from jaxschro.formulas.files.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error value also starts with #, but stands for data that are missing.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]).*")
_POSITION = re.compile(r"(x|position)\b", re.IGNORECASE)
_IMAGINARY = re.compile(r"(?<![a-z])im(ag(inary)?)?(?![a-z])", re.IGNORECASE)
# Headings of columns that are no real or imaginary part.
_OTHER_QUANTITY = re.compile(
    r"(?<![a-z])(phase|arg|angle|abs|modulus|magnitude|density|index)(?![a-z])|\|", re.IGNORECASE
)
_MISSING = re.compile(r"nan|[-+]?inf(inity)?|#?n/?a|#.*", re.IGNORECASE)
_MISTYPED = re.compile(r"[-+]?\w?[.,]\d+")
_DELIMITERS = ";\t|, "
_MOST_SHOWN = 5  # cells of a line, in a message
_Row = tuple[int, list[str]]


def columns_of_numbers(path: Path) -> list[int]:
    """The columns that hold numbers, counted from 1: x first, and an imaginary part last."""
    lines, readings = _lines(path), []
    for delimiter in _DELIMITERS:
        rows = [row for _, row in _split(lines, delimiter, keep_empty=True)]
        filled = [tuple(i for i, cell in enumerate(row) if _NUMBER.fullmatch(cell)) for row in rows]
        counts = Counter(places for places in filled if len(places) > 1)
        if not counts:
            continue
        ((places, count),) = counts.most_common(1)
        first = filled.index(places)
        names = dict(enumerate(rows[first - 1]))
        ordered = sorted(places, key=lambda i: _rank(names.get(i, "")))
        headings = [names.get(i, "") for i in places] if first else []
        readings.append((count, len(places), [i + 1 for i in ordered], headings))
    if not readings:
        return []
    _, count, ordered, headings = max(readings, key=lambda reading: reading[:2])
    if count == 3 and _names_other_quantities(headings):
        raise InputError(
            f"{path}: three columns are read as x, the real part and the imaginary part, but these "
            f"are headed {_shown(headings)}. Convert them; or, for real values, say which are x "
            "and the values, as in columns = [1, 2]."
        )
    return ordered


def _names_other_quantities(headings: list[str]) -> bool:
    """Whether they name, say, a modulus and a phase, or the index that pandas writes first."""
    if not headings or any(map(_IMAGINARY.search, headings)):
        return False
    has_index = not headings[0] and _POSITION.match(headings[1]) is not None
    return has_index or any(map(_OTHER_QUANTITY.search, headings))


def _rank(heading: str) -> int:
    return 0 if _POSITION.match(heading) else 2 if _IMAGINARY.search(heading) else 1


def read_columns(
    path: Path, decimal: str | None, chosen: Sequence[int | str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    lines, readings = _lines(path), {}
    columns = None if chosen is None else _numbered(path, lines, chosen)
    for delimiter in _DELIMITERS:
        rows = _without_thousands(_split(lines, delimiter, keep_empty=bool(columns)), delimiter)
        readings[delimiter] = _chosen(rows, columns, delimiter)
    delimiter = max(readings, key=lambda key: _fit(readings[key]))
    rows = readings[delimiter]
    # Titles and headers stand above the first row that has a number among its fields.
    start = next((i for i, (_, row) in enumerate(rows) if _is_data(row, delimiter)), len(rows))
    # Right above the data, a word beside a number is a mistyped row rather than a header.
    if 0 < start < len(rows) and len(above := rows[start - 1][1]) == 2:
        is_like_data = _MISSING.fullmatch(above[0]) or _MISTYPED.fullmatch(above[0])
        if _NUMBER.fullmatch(above[1]) and (delimiter != " " or is_like_data):
            start -= 1
    header = rows[start - 1][1] if start else []
    data = [(number, row) for number, row in rows[start:] if row != header]  # It may be repeated.
    for number, row in data:
        if not _is_pair(row):
            every = _without_thousands(_split(lines, delimiter, keep_empty=True), delimiter)
            raise InputError(f"{path}, line {number}{_fault(dict(every)[number], row, columns)}")
    if len(data) < 2:
        raise InputError(f"{path} has fewer than two rows of two numbers (x and the value).")
    _check_decimal_mark(path, data, delimiter, decimal)
    values = np.array([[_to_float(cell) for cell in row] for _, row in data])
    if columns is None and [bool(_POSITION.match(name)) for name in header] == [False, True]:
        values = values[:, ::-1]
    return values[:, 0], values[:, 1]


def _numbered(path: Path, lines: list[tuple[int, str]], chosen: Sequence[Any]) -> list[int]:
    """The two columns, counted from 1, which were `chosen` by their numbers or their headings."""
    is_pair = isinstance(chosen, list | tuple) and len(chosen) == 2
    if is_pair and all(type(column) is int and column > 0 for column in chosen):
        return list(chosen)
    if not (is_pair and all(isinstance(column, str) and column for column in chosen)):
        raise InputError(
            "columns must be two whole numbers from 1 on, such as [1, 2], or two headings, "
            f"not {chosen!r}."
        )
    for delimiter in _DELIMITERS:
        for (_, row), (_, below) in pairwise(_split(lines, delimiter, keep_empty=True)):
            # A heading that the delimiter cuts in two would shift those after it.
            if len(row) == len(below) and all(row.count(heading) == 1 for heading in chosen):
                return [row.index(heading) + 1 for heading in chosen]
    raise InputError(
        f"{path} has no header with each of {list(chosen)} once. Give the columns' numbers, as in "
        "columns = [1, 2]."
    )


def _fault(cells: list[str], read: list[str], columns: Sequence[int] | None) -> str:
    """The rest of the message for a line with these cells, of which some were read."""
    advice = "Start a line that holds no data with #."
    if columns is None and len(read) > _MOST_SHOWN and all(map(_NUMBER.fullmatch, read)):
        return (
            f": it has {len(read):,} cells, {_shown(read)}. A table needs a line for each x, so if "
            "it runs across the file, transpose it. Otherwise pick two, as in columns = [1, 2]."
        )
    if columns is None and len(read) > 2 and _is_pair(read[:2]):
        return (
            f": it has {len(read):,} cells, {_shown(read)}. Say which are x and the values, as in "
            "columns = [1, 2]; or, if commas are decimal marks, separate with semicolons."
        )
    filled = [place for place, cell in enumerate(cells, 1) if cell]
    for place in sorted(columns or (filled if len(filled) > 1 else (1, 2))):
        if place > len(cells):
            return f", column {place}: the line ends before it, after {_shown(cells)}. {advice}"
        if not (cell := cells[place - 1]):
            return f", column {place}: the cell is empty. {advice}"
        if not _NUMBER.fullmatch(cell):
            return f", column {place}: {_shown(cell)} is not a finite number. {advice}"
    return f": {_shown(cells)} could not be read. {advice}"


def _shown(quoted: str | list[str]) -> str:
    """A cell or a line of a file, cut short for a message."""
    short = reprlib.Repr()
    short.maxlist, short.maxstring = _MOST_SHOWN, 24
    return short.repr(quoted)


def _lines(path: Path) -> list[tuple[int, str]]:
    return [
        (number, _COMMENT.sub("", line).replace("−", "-").replace("–", "-"))
        for number, line in enumerate(read_text(path).split("\n"), 1)
    ]


def _split(lines: list[tuple[int, str]], delimiter: str, *, keep_empty: bool) -> list[_Row]:
    """Where columns are counted, an empty cell must not let the next one take its place."""
    rows = []
    for number, line in lines:
        try:
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            cells = line.split() if delimiter == " " else next(reader, [])
        except csv.Error:
            cells = [line[:80]]
        if any(cells := [cell.strip() for cell in cells]):
            rows.append((number, [cell for cell in cells if cell or keep_empty]))
    return rows


def _without_thousands(rows: list[_Row], delimiter: str) -> list[_Row]:
    """One number with both marks, as 1,352.125, settles which of them groups the digits."""
    if delimiter == ",":
        return rows
    for group, decimal in (",.", ".,"):
        digits = rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+"
        if any(re.fullmatch(rf"{digits}\{decimal}\d+", cell) for _, row in rows for cell in row):
            grouped = re.compile(rf"{digits}(\{decimal}\d+)?")
            return [
                (n, [text.replace(group, "") if grouped.fullmatch(text) else text for text in row])
                for n, row in rows
            ]
    return rows


def _chosen(rows: list[_Row], columns: Sequence[int] | None, delimiter: str) -> list[_Row]:
    if columns is None:
        # Further columns are remarks if none of them could be meant as a number.
        further = [cell for _, row in rows if _NUMBER.fullmatch(row[0]) for cell in row[2:]]
        is_numeric = any(re.search(r"\d", cell) or _MISSING.fullmatch(cell) for cell in further)
        if delimiter == " " or is_numeric or not further:
            return rows
        return [(number, row[:2]) for number, row in rows]

    def chosen(row: list[str]) -> list[str]:
        """A short row of words may be a title, but one of numbers is data with a cell missing."""
        if len(row) < max(columns) and not all(map(_NUMBER.fullmatch, row)):
            return [" ".join(row)]
        return [row[place - 1] if place <= len(row) else "" for place in columns]

    return [(number, chosen(row)) for number, row in rows]


def _fit(rows: list[_Row]) -> tuple[int, int]:
    """Scores a delimiter: by the rows that are pairs, then by those that start with a number."""
    pairs = sum(_is_pair(row) for _, row in rows)
    return pairs, sum(bool(_NUMBER.fullmatch(row[0])) for _, row in rows)


def _is_pair(row: list[str]) -> bool:
    return len(row) == 2 and all(map(_NUMBER.fullmatch, row))


def _is_data(row: list[str], delimiter: str) -> bool:
    """A row that starts with a number is data, unless it reads like a title with a year."""
    may_be_title = delimiter == " " and len(row) > 2 and not _is_pair(row[:2])
    return bool(_NUMBER.fullmatch(row[0])) and not may_be_title


def _to_float(cell: str) -> float:
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def _check_decimal_mark(path: Path, data: list[_Row], delimiter: str, decimal: str | None) -> None:
    marked = {
        mark: [(number, cell) for number, row in data for cell in row if mark in cell]
        for mark in ".,"
    }
    for mark, other in (".,", ",."):
        if not marked[mark] or decimal == mark:
            continue
        number, cell = marked[mark][0]
        where = f"{path}, line {number}: {_shown(cell)}"
        if decimal == other or (decimal is None and marked[other]):
            raise InputError(
                f"{where} has '{mark}', but the file's decimal mark also seems to be '{other}'. "
                "Use one decimal mark and no thousands separators."
            )
        could_group = mark == "," or delimiter == ";"
        if could_group and all(_GROUPED.fullmatch(cell) for _, cell in marked[mark]):
            raise InputError(
                f"{where} could be a decimal or a number of thousands. If '{mark}' is the decimal "
                f'mark, add decimal = "{mark}"; otherwise remove the separators.'
            )
