"""The text of a table's cells, and tables as CSV and HTML."""

import csv
import html
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxschro.columns import ORDERS, Orders, Row
from jaxschro.names import giving_way

_SCIENTIFIC = re.compile(r"[STCD]\d?|.*(total|bound|error|drift|space|time|uncertainty| - .*)")


def as_csv(columns: Sequence[str], lines: Iterable[Iterable[Any]]) -> str:
    """Keeps full precision. No cell holds text that a user wrote, so none can become a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(lines)
    return text.getvalue()


def series_as_csv(series: Sequence[Mapping[str, np.ndarray]], swept: Sequence[Row]) -> str:
    """A line for each row, counted from 1, and saved time. An overlap also stands as two parts."""
    names = {name for quantities in series for name in quantities}
    ours = {"row", *names, *(f"{name}_{part}" for name in names for part in ("real", "imag"))}
    of_swept = giving_way(swept[0], to=ours, prefix="parameter_")
    lines = []
    for number, (quantities, row) in enumerate(zip(series, swept, strict=True), 1):
        place = {"row": number} | {of_swept[name]: value for name, value in row.items()}
        for values in zip(*(column.tolist() for column in quantities.values()), strict=True):
            line, extra = dict(place), dict[str, float]()
            for name, value in zip(quantities, values, strict=True):
                line[name] = None if value != value else value
                if isinstance(value, complex):
                    line[name] = f"({value.real!r}{value.imag:+}j)"
                    extra |= {f"{name}_real": value.real, f"{name}_imag": value.imag}
            lines.append(line | extra)
    columns = list(dict.fromkeys(name for line in lines for name in line))
    return as_csv(columns, (map(line.get, columns) for line in lines)) if lines else ""


def shown(column: str, value: Any, orders: Orders = ORDERS) -> str:
    if value is None:
        return ""
    if column == "warnings":
        return " ".join(dict.fromkeys(re.findall(r"(?:^|\. )([a-z-]+): ", value)))
    if column == "status":
        return value.partition(":")[0]
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if column in orders or column in ("fitted", "predicted"):
        return f"{value:.2f}"
    is_error = _SCIENTIFIC.fullmatch(column) and not column.startswith(("effectivity", "final"))
    return f"{value:.3e}" if is_error and value else f"{value:.5g}"


def abridged(items: Sequence[Any], most: int) -> str:
    """Lists the first few, and then dots if there are more."""
    listed = ", ".join(map(str, items[:most]))
    return f"{listed}, ..." if len(items) > most else listed


def heading(column: str, orders: Orders, columns: Sequence[str]) -> str:
    """An order that stands beside its quantity needs only the variable."""
    if column in orders and orders[column][0] in columns:
        return f"order({'h' if orders[column][1] == 'cells' else 'k'})"
    return column


def as_html(columns: Sequence[str], rows: Sequence[Row], orders: Orders) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", [shown(name, row[name], orders) for name in columns]) for row in rows)
    head = line("th", [heading(name, orders, columns) for name in columns])
    return f"<table>{head}{body}</table>"


def as_paragraphs(texts: Sequence[str]) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts)
