"""The initial values of many rows of one problem, with the rows as an array axis."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.coordinates import Positions, as_positions, by_axis, shape_at, with_last_axis
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import Survey, merged
from jaxschro.formulas.formula import NEEDS_ONE_ROW
from jaxschro.inputs.meanings import meanings_of
from jaxschro.inputs.row_data import RowData, start_rounding
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import SAMPLES_AT_ONCE, Rows, in_tiles, numbered
from jaxschro.space.probes import probes_on

_NUDGE = 1e-9  # of the domain, over which the slope of an initial value is taken


@dataclass(frozen=True, eq=False)
class Starts:
    """The distinct initial values on one surface, before normalising. Arrays have one for each."""

    problem: Problem
    rows: Rows  # they share their domain

    @lazy
    def first(self) -> RowData:
        return RowData.of(self.problem, self.rows.first)

    @lazy
    def of_row(self) -> np.ndarray:
        """The number of each row's initial value."""
        formulas = self.first.given_start.values()
        labels = [meanings_of(formula, self.problem, self.rows).tolist() for formula in formulas]
        if "phase" in self.problem.data:
            labels.append(self.rows.hbar.tolist())
        return numbered(zip(*labels, strict=True))

    @lazy
    def distinct(self) -> Rows:
        """The first row of each initial value."""
        return self.rows.take(np.unique(self.of_row, return_index=True)[1])

    @lazy
    def apart(self) -> list[RowData]:
        """One for each initial value, unless one formula takes them all at once."""
        formulas = self.first.given_start.values()
        if len(self.distinct) == 1:
            return [self.first]
        if not any(formula.details(name) for formula in formulas for name in NEEDS_ONE_ROW):
            return []
        return [RowData.of(self.problem, row) for row in self.distinct]

    def sample(self, x: Positions, which: np.ndarray) -> np.ndarray:
        """These initial values along a last axis."""
        if self.apart:
            return np.stack([self.apart[start].as_given(x) for start in which], axis=-1)
        values = {name: column[which] for name, column in self.distinct.values.items()}
        samples = self.problem.initial_value(np, values, with_last_axis(x), self.first.start)
        return np.broadcast_to(samples, (*shape_at(x), which.size))

    @lazy
    def surveys(self) -> list[list[Survey]]:
        """For each part of the initial value, the search of each distinct one."""
        if self.apart:
            return [[data.survey_of_start for data in self.apart]]
        values, domain = self.distinct.values, self.rows.first.domain
        return [survey_each(formula, values, domain, 1.0) for formula in self.first.start.values()]

    @lazy
    def survey(self) -> Survey:
        return merged([found for part in self.surveys for found in part])

    @lazy
    def norms(self) -> np.ndarray:
        """Rough L² norms, which only scale tolerances."""
        probes = probes_on(self.survey.tame, 4)
        tiles = in_tiles(np.arange(len(self.distinct)), SAMPLES_AT_ONCE // probes.size)
        masses = [probes.integral(abs(self.sample(probes.x, some)) ** 2) for some in tiles]
        return np.sqrt(np.concatenate(masses))

    def errors(self, which: np.ndarray) -> np.ndarray:
        """The L² errors of these initial values, from the states in them and from rounding."""
        if self.apart:
            chosen = (self.apart[start] for start in which)
            return np.array([data.carried_error + data.initial_rounding for data in chosen])
        values = {name: column[which] for name, column in self.distinct.values.items()}
        rounding = start_rounding(self.problem, self.first.start, values, self.survey)
        return np.broadcast_to(self.first.carried_error + rounding, which.shape)

    @lazy
    def doubts(self) -> np.ndarray:
        """For each row, what calls its initial value into doubt; or None."""
        if not self.apart:
            return np.full(len(self.rows), self.first.doubt, object)
        return np.array([data.doubt for data in self.apart], object)[self.of_row]


@dataclass(frozen=True, eq=False)
class InitialValues:
    """The starts on all surfaces, of rows with one domain. Arrays have an entry for each row."""

    problem: Problem
    rows: Rows

    @lazy
    def surfaces(self) -> list[Starts]:
        return [Starts(self.problem.surface(j), self.rows) for j in range(self.problem.surfaces)]

    @lazy
    def norms(self) -> np.ndarray:
        """Rough L² norms after any normalising, which only scale tolerances."""
        if self.problem.normalize:
            return np.ones(len(self.rows))
        return np.linalg.norm(self.given_norms, axis=0)

    @property
    def given_norms(self) -> np.ndarray:
        """The norms before normalising, as `(surfaces, rows)`."""
        return np.array([starts.norms[starts.of_row] for starts in self.surfaces])

    @lazy
    def survey(self) -> Survey:
        return merged([starts.survey for starts in self.surfaces])

    @property
    def searches(self) -> list[list[Survey]]:
        """For each formula, the survey of each row."""
        return [
            [part[start] for start in starts.of_row.tolist()]
            for starts in self.surfaces
            for part in starts.surveys
        ]

    def sample(self, x: Positions, rows: np.ndarray) -> np.ndarray:
        """As `(surfaces, *places, rows)`, before normalising."""
        return np.stack([starts.sample(x, starts.of_row[rows]) for starts in self.surfaces])

    def nudged(self, x: Positions, rows: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """For each axis: a tiny distance, and the `sample` at that distance before the places."""
        for axis, ends in enumerate(self.rows.first.ends):
            nudge = max(_NUDGE * np.ptp(ends), 4 * np.spacing(abs(ends).max()))
            moved = [part - nudge * (n == axis) for n, part in enumerate(by_axis(x))]
            yield nudge, self.sample(as_positions(moved), rows)
