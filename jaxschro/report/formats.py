"""Tables as CSV, Markdown, LaTeX and HTML."""

import csv
import html
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxschro.columns import ORDERS, Row
from jaxschro.names import giving_way
from jaxschro.report.latex import escaped

_LATEX_NAMES = {"eps": r"$\varepsilon$", "alpha": r"$\alpha$"} | {
    name: rf"$\mathcal{{E}}^{{\mathrm{{{name[0]}}}{',' * (len(name) - 1)}{name[1:]}}}$"
    for name in ("S0", "S1", "S2", "S3", "T0", "T1", "C", "D")
}
_TWO_DECIMALS = (*ORDERS, "fitted", "predicted")
_MARKUP = re.compile(r"[\\|*`<\[]|\b_|_\b")
_SCIENTIFIC = re.compile(r"[STCD]\d?|.*(total|bound|error|drift|space|time|uncertainty)")


def as_csv(columns: Sequence[str], lines: Iterable[Iterable[Any]]) -> str:
    """At full precision. No cell holds text that a user wrote, so none can become a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(lines)
    return text.getvalue()


def series_as_csv(series: Sequence[Mapping[str, np.ndarray]], swept: Sequence[Row]) -> str:
    """A line for each row, counted from 1, and saved time. An overlap also stands as two parts."""
    names = {name for quantities in series for name in quantities}
    ours = {"row", *names, *(f"{name}_{part}" for name in names for part in ("real", "imag"))}
    of_swept, lines = giving_way(swept[0], to=ours, prefix="parameter_"), []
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


def shown(column: str, value: Any) -> str:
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
    if column in _TWO_DECIMALS:
        return f"{value:.2f}"
    is_error = _SCIENTIFIC.fullmatch(column) and not column.startswith(("effectivity", "final"))
    return f"{value:.3e}" if is_error and value else f"{value:.5g}"


def heading(column: str) -> str:
    """An order stands beside its quantity, and so needs only the variable."""
    if column in ORDERS:
        return f"order({'h' if ORDERS[column][1] == 'cells' else 'k'})"
    return column


def as_markdown(columns: Sequence[str], rows: Sequence[Row]) -> str:
    def line(cells: Sequence[str]) -> str:
        safe = (_MARKUP.sub(lambda match: f"\\{match[0]}", cell) for cell in cells)
        return f"| {' | '.join(safe)} |\n"

    body = (line([shown(name, row[name]) for name in columns]) for row in rows)
    return line(list(map(heading, columns))) + line(["--:"] * len(columns)) + "".join(body)


def as_latex(columns: Sequence[str], rows: Sequence[Row]) -> str:
    """A `tabular` that needs no package."""

    def cell(column: str, value: Any) -> str:
        text = shown(column, value)
        if isinstance(value, str | bool) or not text:
            return escaped(text) or "--"
        return "$" + re.sub(r"e([-+]\d+)", lambda m: rf"\times10^{{{int(m[1])}}}", text) + "$"

    head = [_LATEX_NAMES.get(name) or escaped(heading(name)) for name in columns]
    lines = [" & ".join(cell(name, row[name]) for name in columns) + r" \\" for row in rows]
    opening = [rf"\begin{{tabular}}{{{'r' * len(columns)}}}", r"\hline", " & ".join(head) + r" \\"]
    return "\n".join([*opening, r"\hline", *lines, r"\hline", r"\end{tabular}", ""])


def as_html(columns: Sequence[str], rows: Sequence[Row]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", [shown(name, row[name]) for name in columns]) for row in rows)
    return f"<table>{line('th', list(map(heading, columns)))}{body}</table>"


def as_paragraphs(texts: Sequence[str]) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts)
