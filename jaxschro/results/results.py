"""The results of a sweep."""

import html
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from jaxschro.columns import ORDERS, REMARKS, TEXT_COLUMNS, Row
from jaxschro.errors import InputError, suggestion
from jaxschro.problem import checks
from jaxschro.problem.axes import shape_of
from jaxschro.problem.box import for_each_axis
from jaxschro.problem.checks import about
from jaxschro.report import formats, typeset
from jaxschro.report.labelled import as_dataset
from jaxschro.report.terminal import WIDTH, as_ranges, as_text
from jaxschro.results.block import Block
from jaxschro.results.fields import fields_of
from jaxschro.results.headline import Headline, headline_of, shown_answers
from jaxschro.results.orders import eps_powers, eps_series
from jaxschro.results.selection import rows_by_index, rows_by_value
from jaxschro.results.solution import Solution, solution_of
from jaxschro.results.status import Status
from jaxschro.results.table import Table

FORMATS = ("text", "csv", "markdown", "latex")
_DETAILS = ("bound_space", "bound_time", "energy_drift", "time_reached", "order_D", "total_dofs")
_USUAL: dict[str, set] = {
    "status": {Status.OK},
    "assured": {True, None},
    "order": {2, None},
    "frame": {"fixed", None},
}
_SUMMARY_ROWS, _SUMMARY_REMARKS = 60, 12
_POINTS = 501, 101, 41  # of fields along each axis, by the number of axes


class Results(Sequence[Any]):
    """The rows of a sweep, as a table and as one `Solution` each.

    `results["bound"]` is a column as an array, with NaN for what is empty. `results["assured"]` is
    true or false for every row. `results[0]` is the first row's `Solution`, and iterating gives all
    of them. The last swept name varies fastest. A slice, a mask such as `results["assured"]`, a
    list of positions, and `sel` give the `Results` of some rows.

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

    def __init__(self, table: Table, solutions: dict[int, Solution] | None = None) -> None:
        # These four serve tables and figures, and may change between releases.
        self.contents, self.description, self.axes = table, table.description, table.axes
        self.swept = [name for axis in self.axes for name in axis]
        self.columns = table.columns
        self._solutions = {} if solutions is None else solutions  # which its parts share

    @cached_property
    def rows(self) -> list[Row]:
        """For each row, a dictionary of its columns."""
        return self.contents.rows(self.columns)

    @property
    def ok(self) -> bool:
        """Whether every row's status is "ok"."""
        return set(self.contents.entries("status")) == {Status.OK}

    def __len__(self) -> int:
        return self.contents.size

    def __iter__(self) -> Iterator[Solution | None]:
        """None stands for a row that an interrupted sweep did not reach."""
        return map(self._solution, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str | slice) and np.ndim(key) == 0:
            return self._solution(range(len(self))[key])
        if not isinstance(key, str):
            return self._part(rows_by_index(len(self), key))
        # The table leaves out some columns that no row fills, and `alpha` beside `eps`.
        if key not in self.columns and key not in self.description.names.documented:
            raise KeyError(f"no column '{key}'. {suggestion(key, self.columns)}")
        ours, values = self.description.names.ours, self.contents.entries(key)
        if key == "assured":
            return np.array(values, bool)
        if key in (ours.get(name, name) for name in TEXT_COLUMNS) or str in set(map(type, values)):
            return np.array([value or "" for value in values])
        return np.array([np.nan if value is None else value for value in values])

    # Released programs may treat a slice as a list of solutions.

    def __eq__(self, other: object) -> bool:
        return [*self] == [*other] if isinstance(other, list | Results) else NotImplemented

    def __hash__(self) -> int:
        return len(self)

    def __add__(self, others: Iterable[Any]) -> list[Any]:
        return [*self, *others]

    def __radd__(self, others: Iterable[Any]) -> list[Any]:
        return [*others, *self]

    def sel(self, /, **values: float | str | Sequence[float | str]) -> "Results":
        """The rows in which the swept names have these values, as in `results.sel(eps=0.1)`.

        A list takes each of its values. The rows keep all their entries, so an order of
        convergence may refer to a row that was left out.

        Raises:
            InputError: If a name or a value was not swept, or if no row has all of the values.
        """
        with about("sel"):
            return self._part(rows_by_value(self.contents, values))

    def _part(self, chosen: np.ndarray) -> "Results":
        return Results(self.contents.part(chosen), self._solutions)

    def _solution(self, index: int) -> Solution | None:
        """Many sweeps are read only by their columns, so each is made when it is asked for."""
        origin = int(self.contents.origins[index])
        if origin not in self._solutions and (found := self.contents.find(index)):
            block, place = found
            row, description = self.contents.row(index), self.description
            layers = block.rows.settings[block.rows.kinds[place]].absorber
            self._solutions[origin] = solution_of(
                block,
                place,
                surfaces=description.surfaces,
                answers=shown_answers(row, layers, description),
                row=row,
                documented=description.names.documented,
            )
        return self._solutions.get(origin)

    def table(self, format: str = "text", columns: Sequence[str] | None = None) -> str:
        """The table as text.

        Args:
            format: "text", "csv", "markdown" or "latex".
            columns: By default CSV has every column, and the others those that tell something.
                Markdown and LaTeX set each order beside its quantity, and group the rows by the
                first swept name if there is another.
        """
        with about("format"):
            format = checks.choice(format, FORMATS)
        if columns is None:
            columns = self.columns if format == "csv" else self._telling_columns
        orders = self.description.names.orders
        with about("columns"):
            if headings := [name for name in columns if str(name).startswith("order(")]:
                listed = ", ".join(name for name in self._telling_columns if name in orders)
                raise InputError(f"{headings[0]} is only a heading. The orders here: {listed}.")
            checks.table(
                dict.fromkeys(columns), [*self.columns, *self.description.names.documented]
            )
        if format == "csv":
            return formats.as_csv(columns, zip(*map(self.contents.entries, columns), strict=True))
        rows = self.contents.rows(columns)
        if format == "text":
            return as_text(columns, rows, [name for name in self.swept if name in columns], orders)
        varied = [
            axis for axis, size in zip(self.axes, shape_of(self.axes), strict=True) if size > 1
        ]
        outer = [name for name in varied[0] if name in columns] if len(varied) > 1 else []
        write = typeset.as_markdown if format == "markdown" else typeset.as_latex
        return write(list(columns), rows, orders, outer)

    @property
    def observables(self) -> dict[str, np.ndarray]:
        """`t`, and the populations, observables and overlaps with bars, as `[row, saved time]`."""
        series = [block.series for block in self.contents.blocks]
        return {
            name: self.contents.stacked([of_block.get(name) for of_block in series])
            for name in next(filter(None, series), ())
        }

    @cached_property
    def eps_powers(self) -> list[Row]:
        """For a sweep over ε: each quantity's fitted power of ε, and the paper's prediction."""
        if "eps" not in self.swept:
            return []
        every = eps_series(self.rows, self.axes, self.contents.lattice)
        names = self.description.names
        return [power for fixed, series in every for power in eps_powers(fixed, series, names)]

    @cached_property
    def headline(self) -> Headline:
        """The answers to print and draw. This serves figures, and may change between releases."""
        return headline_of(self.contents)

    def fields(self, points: int | Sequence[int] | None = None) -> dict[str, np.ndarray]:
        """`x`, `t`, and `u`, `density` and `current` as `[configuration, time, point]`.

        Coupled surfaces make that `[configuration, time, surface, point]`.
        `points` equally spaced places are taken, by default those of the study or else 501.
        `x` and `t` gain a leading axis of configurations if those differ in them.
        With `waves = "final"`, the final time is the only one.

        With several axes there are `y` and `z` too, and the fields have an index for each axis.
        `current` has one for its direction before those. `points` may then be a list, and is 101
        by default, or 41 with three axes.
        """
        with about("points"):
            dimensions = self.description.dimensions
            given = self.description.points if points is None else points
            given = for_each_axis(given if np.any(given) else _POINTS[dimensions - 1], dimensions)
            counts = [checks.count(entry, 10**8, least=2) for entry in given]
        return fields_of(self.contents, counts)

    def to_xarray(self) -> Any:
        """A Dataset with the swept names as dimensions, and the fields if `points` was set.

        It needs the `xarray` extra.
        """
        fields = self.fields() if self.description.points and self.contents.blocks else {}
        columns = {name: self[name] for name in self.columns}
        lattice, title = self.contents.lattice, self.description.title
        return as_dataset(self.axes, lattice, columns, fields, self.observables, title=title)

    def __repr__(self) -> str:
        if not (rows := self._first_rows()):
            return "No rows."
        parts = [*self._answers(rows), self._details(rows)]
        if title := self.description.title:
            parts.insert(0, textwrap.fill(title, WIDTH) + "\n")
        if len(self) > len(rows):
            parts.append(f"... and {len(self) - len(rows):,} more rows.\n")
        if 0 < len(powers := self.eps_powers) <= _SUMMARY_ROWS // 2:
            parts.append("Powers of eps\n" + as_text(list(powers[0]), powers))
        remarks = (textwrap.fill(text, WIDTH, subsequent_indent="  ") for text in self._remarks())
        return "\n".join([*parts, *remarks]).rstrip()

    def _repr_html_(self) -> str:
        rows, remarks = self._first_rows(), self._remarks()
        if len(self) > len(rows):
            remarks.insert(0, f"{len(self):,} rows in all.")
        answers = "".join(f"<pre>{html.escape(text)}</pre>" for text in self._answers(rows))
        table = formats.as_html(self._telling_columns, rows, self.contents.orders)
        return answers + table + formats.as_paragraphs(remarks)

    def _first_rows(self) -> list[Row]:
        return [self.contents.row(index) for index in range(min(len(self), _SUMMARY_ROWS))]

    def _answers(self, rows: list[Row]) -> list[str]:
        """The table of what was asked for, with its error bars; or none if nothing was."""
        if not (names := self.headline.names):
            return []
        texts = [
            {answer.name: answer.text for answer in solution.answers} if solution else {}
            for solution in islice(self, len(rows))
        ]
        lines = [row | dict.fromkeys(names) | text for row, text in zip(rows, texts, strict=True)]
        remarks = "".join(textwrap.fill(text, WIDTH) + "\n" for text in self.headline.remarks)
        columns = [column for name in names for column in (name, *self._compared_with(name))]
        return [as_text([*self.swept, *columns], lines, self.swept, self.contents.orders) + remarks]

    def _compared_with(self, answer: str) -> list[str]:
        """The columns of its measured error, of that error's orders, and of its classical value."""
        names = self.description.names
        compared = {names.errors.get(answer), names.classical.get(answer)}
        compared |= {order for order, (name, _) in names.orders.items() if name in compared}
        return [name for name in self._telling_columns if name in compared]

    def _details(self, rows: list[Row]) -> str:
        """The other columns. Beside answers they shrink to ranges, unless there are orders."""
        answered = set(self.headline.answered)
        answered |= {
            column for name in answered for column in (f"{name}_bound", *self._compared_with(name))
        }
        columns = [name for name in self._telling_columns if name not in answered - {*self.swept}]
        if not answered or ORDERS.keys() & columns:
            return as_text(columns, rows, self.swept)
        ranged = [name for name in columns if name not in (*self.swept, *REMARKS)]
        return as_ranges(ranged, self.contents.rows(ranged))

    @cached_property
    def _telling_columns(self) -> list[str]:
        by_paper = {"tol_space", "tol_time"} & {*self.description.settings, *self.swept}

        def tells(name: str) -> bool:
            values = set(self.contents.entries(name))
            usual = _USUAL.get(name, {None, 0, ""})
            is_detail = name in _DETAILS or ("global_" in name and not by_paper)
            is_detail |= name == "mass_drift" and "absorber" in self.description.problem
            if name.startswith("absorbed_") and (mass := name.removesuffix("_bound")) != name:
                is_detail = mass in self.columns and not tells(mass)  # an end may have no layer
            return name in self.swept or not (is_detail or values <= usual)

        columns, orders = [], self.contents.orders
        for name in filter(tells, (name for name in self.columns if name not in orders)):
            beside = (order for order, (quantity, _) in orders.items() if quantity == name)
            columns += [name, *filter(tells, beside)]
        return columns

    def _remarks(self) -> list[str]:
        """Each warning, failure and hint once, with the rows that it concerns, counted from 1.

        The last remark counts the assured rows.
        """
        concerned: dict[str, list[int]] = {}
        for index in range(len(self)):
            if found := self.contents.find(index):
                for note in _notes(*found):
                    concerned.setdefault(note, []).append(index + 1)
        remarks = [
            note if len(numbers) == len(self) else f"{note} ({_listed(numbers)})"
            for note, numbers in islice(concerned.items(), _SUMMARY_REMARKS)
        ]
        if len(concerned) > len(remarks):
            remarks.append(f"... and {len(concerned) - len(remarks)} more in the table.")
        return [*remarks, self._assurance()]

    def _assurance(self) -> str:
        doubted = (1 + np.flatnonzero(~self["assured"])).tolist()
        noun = "row" if len(self) == 1 else "rows"
        count = f"Assured: {len(self) - len(doubted):,} of {len(self):,} {noun}"
        if np.isnan(self["bound"]).all():
            return f"{count}, since no bound was computed."
        if 0 < len(doubted) < len(self):
            return f"{count} (not {_listed(doubted)})."
        return f"{count}."


def _notes(block: Block, place: int) -> Iterator[str]:
    """The warnings, the failure and the hint of one row."""
    yield from (f"warning {warning}" for warning in block.warning_texts[place])
    if block.status != Status.OK:
        yield block.status_text
    if hint := block.hints[place]:
        yield f"hint: {hint}"


def _listed(numbers: list[int]) -> str:
    return f"row {formats.abridged(numbers, 6)}"
