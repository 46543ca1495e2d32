"""Tables for a terminal: a wide one is cut into several that each fit."""

import io
import textwrap
from collections.abc import Sequence

from jaxschro.columns import ORDERS, Orders, Row
from jaxschro.report.formats import heading, shown

WIDTH = 100
_GAP = 2


def as_text(
    columns: Sequence[str], rows: Sequence[Row], keys: Sequence[str] = (), orders: Orders = ORDERS
) -> str:
    """Every part starts with the `keys` columns. An order stays beside its quantity."""
    cells = {
        name: [heading(name, orders, columns), *(shown(name, row[name], orders) for row in rows)]
        for name in columns
    }

    def width(names: Sequence[str]) -> int:
        return sum(max(map(len, cells[name])) + _GAP for name in names)

    keys = list(keys) if width(keys) <= WIDTH // 2 else []
    units: list[list[str]] = []
    for name in (name for name in columns if name not in keys):
        if name in orders and units:
            units[-1].append(name)
        else:
            units.append([name])
    parts = [list(keys)]
    for unit in units:
        if width(parts[-1] + unit) > WIDTH and parts[-1] != keys:
            parts.append(list(keys))
        parts[-1] += unit
    return "\n".join(_render([cells[name] for name in part]) for part in parts)


def as_ranges(columns: Sequence[str], rows: Sequence[Row]) -> str:
    """A short paragraph with each column's value, or its least and its greatest."""
    entries = []
    for name in columns:
        values = sorted({row[name] for row in rows} - {None}, key=lambda v: (isinstance(v, str), v))
        is_text = any(isinstance(value, str) for value in values)
        texts = (shown(name, value) for value in (values if is_text else values[:1] + values[-1:]))
        entries.append(f"{name} = " + (" or " if is_text else " to ").join(dict.fromkeys(texts)))
    # A line may break between entries only.
    text = ", ".join(entry.replace(" ", "\N{NO-BREAK SPACE}") for entry in entries)
    return textwrap.fill(text, WIDTH).replace("\N{NO-BREAK SPACE}", " ") + "\n"


def _render(columns: list[list[str]]) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), pad_edge=False)
    for head, *_ in columns:
        table.add_column(Text(head), justify="right", overflow="fold")
    for row in zip(*(column[1:] for column in columns), strict=True):
        table.add_row(*map(Text, row))
    text = io.StringIO()
    Console(file=text, width=WIDTH, color_system=None, force_jupyter=False).print(table)
    return "".join(line.rstrip().replace("─", "-") + "\n" for line in text.getvalue().splitlines())
