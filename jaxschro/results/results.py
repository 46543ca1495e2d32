"""The results of a sweep."""

import html
import textwrap
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxschro.columns import ORDERS, REMARKS, TEXT_COLUMNS, Row
from jaxschro.errors import InputError, suggestion
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.report import formats
from jaxschro.report.labelled import as_dataset
from jaxschro.report.terminal import WIDTH, as_ranges, as_text
from jaxschro.results.answers import over_time
from jaxschro.results.description import Description
from jaxschro.results.fields import fields_of
from jaxschro.results.headline import Headline, headline_of, shown_answers
from jaxschro.results.orders import eps_powers
from jaxschro.results.outcome import Outcome
from jaxschro.results.solution import Solution, solution_of
from jaxschro.results.status import Status
from jaxschro.results.table import named_axes, tabulate

FORMATS = ("text", "csv", "markdown", "latex")
_DETAILS = ("bound_space", "bound_time", "energy_drift", "time_reached", "order_D", "total_dofs")
_USUAL: dict[str, set] = {
    "status": {Status.OK},
    "assured": {True, None},
    "order": {2, None},
    "frame": {"fixed", None},
}
_SUMMARY_ROWS = 60


class Results:
    """The rows of a sweep, as a table and as one `Solution` each.

    `results["bound"]` is a column as an array, with NaN for what is empty. `results["assured"]` is
    true or false for every row. `results[0]` is the first row's `Solution`, and iterating gives all
    of them. The last swept name varies fastest.

    Attributes:
        columns: The names of the columns.
        rows: For each row, a dictionary of its columns.

    Example:
        >>> import jaxschro
        >>> box = jaxschro.Problem((0, 1), 0.1, eps=1, initial="sin(pi * x)", boundary="walls")
        >>> results = jaxschro.solve_many(box, {"eps": [0.5, 1]}, tolerance=1e-6)
        >>> len(results), results.ok, bool(results["bound"].max() <= 1e-6)
        (2, True, True)
    """

    def __init__(self, description: Description, outcomes: Sequence[Outcome | None]) -> None:
        # These four serve tables and figures, and may change between releases.
        self.description, self.axes = description, named_axes(description)
        self.swept, self.outcomes = [name for axis in self.axes for name in axis], outcomes
        self.columns, self.rows = tabulate(description, outcomes)

    @cached_property
    def _solutions(self) -> list[Solution | None]:
        """Many sweeps are read only by their columns."""
        known = self.description.names.documented
        return [
            solution_of(outcome, shown_answers(outcome, self.description), row, known)
            if outcome
            else None
            for outcome, row in zip(self.outcomes, self.rows, strict=True)
        ]

    @property
    def ok(self) -> bool:
        """Whether every row's status is "ok"."""
        return all(row["status"] == Status.OK for row in self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Solution | None]:
        """None stands for a row that an interrupted sweep did not reach."""
        return iter(self._solutions)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self._solutions[key]
        ours, values = self.description.names.ours, self._entries(key)
        if key == "assured":
            return np.array(values, bool)
        is_text = key in (ours.get(name, name) for name in TEXT_COLUMNS)
        if is_text or any(isinstance(value, str) for value in values):
            return np.array([value or "" for value in values])
        return np.array([np.nan if value is None else value for value in values])

    def _entries(self, column: str) -> list[Any]:
        """The table leaves out some columns that no row fills, and `alpha` beside `eps`."""
        if column in self.columns:
            return [row[column] for row in self.rows]
        if column not in self.description.names.documented:
            raise KeyError(f"no column '{column}'. {suggestion(column, self.columns)}")
        return [outcome and outcome.numbers.get(column) for outcome in self.outcomes]

    def table(self, format: str = "text", columns: Sequence[str] | None = None) -> str:
        """The table as text.

        Args:
            format: "text", "csv", "markdown" or "latex".
            columns: By default CSV has every column, and the others those that tell something.
        """
        with about("format"):
            format = checks.choice(format, FORMATS)
        if columns is None:
            columns = self.columns if format == "csv" else self._telling_columns()
        with about("columns"):
            if headings := [name for name in columns if str(name).startswith("order(")]:
                orders = ", ".join(name for name in self._telling_columns() if name in ORDERS)
                raise InputError(f"{headings[0]} is only a heading. The orders here: {orders}.")
            checks.table(
                dict.fromkeys(columns), [*self.columns, *self.description.names.documented]
            )
        rows = self.rows
        for name in set(columns) - set(self.columns):
            rows = [
                row | {name: entry} for row, entry in zip(rows, self._entries(name), strict=True)
            ]
        if format == "text":
            return as_text(columns, rows, [name for name in self.swept if name in columns])
        writers = {
            "csv": formats.as_csv,
            "markdown": formats.as_markdown,
            "latex": formats.as_latex,
        }
        return writers[format](columns, rows)

    @property
    def observables(self) -> dict[str, np.ndarray]:
        """`t`, and the populations, observables and overlaps with bars, as `[row, saved time]`."""
        return over_time([row.observables if row else {} for row in self])

    @cached_property
    def eps_powers(self) -> list[Row]:
        """For a sweep over ε: each quantity's fitted power of ε, and the paper's prediction."""
        return eps_powers(self.rows, self.axes)

    @cached_property
    def headline(self) -> Headline:
        """The answers to print and draw. This serves figures, and may change between releases."""
        return headline_of([row.answers for row in self if row], self.description)

    def fields(self, points: int | None = None) -> dict[str, np.ndarray]:
        """`x`, `t`, and `u`, `density` and `current` as `[configuration, time, point]`.

        Coupled surfaces make that `[configuration, time, surface, point]`.
        `points` equally spaced places are taken, by default those of the study or else 501.
        `x` and `t` gain a leading axis of configurations if those differ in them.
        """
        with about("points"):
            points = checks.count(points or self.description.points or 501, 10**8, least=2)
        return fields_of(self._solutions, points, self.description.surfaces)

    def to_xarray(self) -> Any:
        """A Dataset with the swept names as dimensions, and the fields if `points` was set.

        It needs the `xarray` extra.
        """
        fields = self.fields() if self.description.points and any(self) else {}
        columns = {name: self[name] for name in self.columns}
        return as_dataset(self.axes, columns, fields, self.observables, self.description.title)

    def __repr__(self) -> str:
        rows = self.rows[:_SUMMARY_ROWS]
        parts = [textwrap.fill(self.description.title, WIDTH) + "\n"] * bool(self.description.title)
        parts += [*self._answers(rows), self._details(rows)]
        if len(self) > len(rows):
            parts.append(f"... and {len(self) - len(rows):,} more rows.\n")
        if 0 < len(powers := self.eps_powers) <= _SUMMARY_ROWS // 2:
            parts.append("Powers of eps\n" + as_text(list(powers[0]), powers))
        remarks = (textwrap.fill(text, WIDTH, subsequent_indent="  ") for text in self._remarks())
        return "\n".join([*parts, *remarks]).rstrip()

    def _repr_html_(self) -> str:
        table = formats.as_html(self._telling_columns(), self.rows[:_SUMMARY_ROWS])
        more = [f"{len(self):,} rows in all."] * (len(self) > _SUMMARY_ROWS)
        return (
            "".join(
                f"<pre>{html.escape(text)}</pre>"
                for text in self._answers(self.rows[:_SUMMARY_ROWS])
            )
            + table
            + formats.as_paragraphs([*more, *self._remarks()])
        )

    def _answers(self, rows: list[Row]) -> list[str]:
        """What was asked for, with its error bar."""
        texts = [
            {answer.name: answer.text for answer in solution.answers} if solution else {}
            for solution in self._solutions[: len(rows)]
        ]
        if not (names := self.headline.names):
            return []
        lines = [row | dict.fromkeys(names) | own for row, own in zip(rows, texts, strict=True)]
        remarks = "".join(textwrap.fill(text, WIDTH) + "\n" for text in self.headline.remarks)
        return [as_text([*self.swept, *names], lines, self.swept) + remarks]

    def _details(self, rows: list[Row]) -> str:
        """Beside answers they shrink to ranges, unless the sweep is one of convergence."""
        answered = {answer.name for row in self if row for answer in row.answers}
        answered |= {f"{name}_bound" for name in answered}
        columns = [name for name in self._telling_columns() if name not in answered - {*self.swept}]
        if not answered or ORDERS.keys() & columns:
            return as_text(columns, rows, self.swept)
        return as_ranges(
            [name for name in columns if name not in (*self.swept, *REMARKS)], self.rows
        )

    def _telling_columns(self) -> list[str]:
        def tells(name: str) -> bool:
            values = {row[name] for row in self.rows}
            usual = _USUAL.get(name, {None, 0, ""})
            by_paper = {"tol_space", "tol_time"} & {*self.description.settings, *self.swept}
            is_detail = name in _DETAILS or ("global_" in name and not by_paper)
            is_detail |= name == "mass_drift" and "absorber" in self.description.problem
            if name.startswith("absorbed_") and (mass := name.removesuffix("_bound")) != name:
                is_detail = mass in self.columns and not tells(mass)  # an end may have no layer
            return name in self.swept or not (is_detail or values <= usual)

        columns = []
        for name in filter(tells, (name for name in self.columns if name not in ORDERS)):
            orders = (order for order, (quantity, _) in ORDERS.items() if quantity == name)
            columns += [name, *filter(tells, orders)]
        return columns

    def _remarks(self) -> list[str]:
        """Each warning, failure and hint once, with the rows that it concerns, counted from 1.

        The last remark counts the assured rows.
        """
        concerned: dict[str, list[int]] = {}
        for number, solution in enumerate(self, 1):
            if solution is not None:
                notes = [f"warning {warning}" for warning in solution.warnings]
                notes += [solution.status] * (solution.outcome.status != Status.OK)
                notes += [f"hint: {solution.hint}"] * (solution.hint is not None)
                for note in notes:
                    concerned.setdefault(note, []).append(number)
        remarks = [
            note if len(numbers) == len(self) else f"{note} ({_listed(numbers)})"
            for note, numbers in list(concerned.items())[:12]
        ]
        remarks += [f"... and {len(concerned) - 12} more in the table."] * (len(concerned) > 12)
        doubted = [number for number, row in enumerate(self.rows, 1) if not row["assured"]]
        count = (
            f"Assured: {len(self) - len(doubted):,} of {len(self):,} row{'s' * (len(self) != 1)}"
        )
        if all(row["bound"] is None for row in self.rows):
            return [*remarks, f"{count}, since no bound was computed."]
        return [
            *remarks,
            count + f" (not {_listed(doubted)})" * (0 < len(doubted) < len(self)) + ".",
        ]


def _listed(numbers: list[int]) -> str:
    return "row " + ", ".join(map(str, numbers[:6])) + ", ..." * (len(numbers) > 6)
