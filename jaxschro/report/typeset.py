"""Tables for a paper, in Markdown and LaTeX: with groups of rows, and even digits in a column."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxschro.columns import Orders, Row
from jaxschro.report.formats import heading, shown
from jaxschro.report.latex import escaped

_LATEX_NAMES = {"eps": r"$\varepsilon$", "alpha": r"$\alpha$"} | {
    name: rf"$\mathcal{{E}}^{{\mathrm{{{name[0]}}}{',' * (len(name) - 1)}{name[1:]}}}$"
    for name in ("S0", "S1", "S2", "S3", "T0", "T1", "C", "D")
}
_MARKUP = re.compile(r"[\\|*`<\[]|\b_|_\b")
_LONGEST = 8  # digits of a number without an exponent; the eye cannot compare more


def as_markdown(
    columns: Sequence[str], rows: Sequence[Row], orders: Orders, outer: Sequence[str]
) -> str:
    """A pipe table. The `outer` columns are written only where a group of rows begins."""

    def line(cells: Sequence[str]) -> str:
        safe = (_MARKUP.sub(lambda match: f"\\{match[0]}", cell) for cell in cells)
        return f"| {' | '.join(safe)} |\n"

    columns = _with_orders_beside(columns, orders)
    head = line([heading(name, orders, columns) for name in columns])
    body = _body(columns, rows, orders, outer, lambda text, _: text)
    return head + line(["--:"] * len(columns)) + "".join(line(cells) for _, cells in body)


def as_latex(
    columns: Sequence[str], rows: Sequence[Row], orders: Orders, outer: Sequence[str]
) -> str:
    """A `tabular` that needs no package, with a rule between the groups."""
    columns = _with_orders_beside(columns, orders)
    head = [_LATEX_NAMES.get(name) or escaped(heading(name, orders, columns)) for name in columns]
    lines = [rf"\begin{{tabular}}{{{'r' * len(columns)}}}", r"\hline", " & ".join(head) + r" \\"]
    for begins_group, cells in _body(columns, rows, orders, outer, _latex_cell):
        if begins_group:
            lines.append(r"\hline")
        lines.append(" & ".join(cells) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _latex_cell(text: str, value: Any) -> str:
    if isinstance(value, str | bool) or not text:
        return escaped(text) or "--"
    return "$" + re.sub(r"e([-+]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", text) + "$"


def _body(
    columns: Sequence[str],
    rows: Sequence[Row],
    orders: Orders,
    outer: Sequence[str],
    cell: Callable[[str, Any], str],
) -> Iterator[tuple[bool, list[str]]]:
    """For each row: whether it begins a group, and its cells, each made from a text and a value."""
    texts = {name: _even_texts(name, [row[name] for row in rows], orders) for name in columns}
    for index, row in enumerate(rows):
        begins_group = index == 0 or any(row[name] != rows[index - 1][name] for name in outer)
        cells = [
            cell(texts[name][index], row[name]) if begins_group or name not in outer else ""
            for name in columns
        ]
        yield begins_group, cells


def _with_orders_beside(columns: Sequence[str], orders: Orders) -> list[str]:
    def place(name: str) -> tuple[int, bool]:
        is_moved = name in orders and orders[name][0] in columns
        return columns.index(orders[name][0] if is_moved else name), is_moved

    return sorted(columns, key=place)


def _even_texts(column: str, values: list[Any], orders: Orders) -> list[str]:
    """All numbers take the form of the one that needs the most digits."""
    texts = [shown(column, value, orders) for value in values]
    if not any(isinstance(value, float) for value in values):
        return texts
    numbers = {
        place: float(value)
        for place, value in enumerate(values)
        if isinstance(value, float | int) and re.search(r"\d", texts[place])
    }
    parts = [re.split(r"[.e]", texts[place].lstrip("-") + ".") for place in numbers]
    whole, decimals = (max((len(part[i]) for part in parts), default=0) for i in (0, 1))
    if whole + decimals > _LONGEST or any("e" in texts[place] for place in numbers):
        mantissas = (re.sub(r"e.*|\D", "", texts[place]).lstrip("0") for place in numbers)
        form = f".{max(1, *map(len, mantissas)) - 1}e"
        even = {place: format(number, form) for place, number in numbers.items() if number}
    else:
        even = {place: f"{number:.{decimals}f}" for place, number in numbers.items()}
    return [even.get(place, text) for place, text in enumerate(texts)]
