"""The initial values of many rows of one problem, with the rows as an array axis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.coordinates import (
    Positions,
    as_positions,
    by_axis,
    mesh_of,
    shape_at,
    with_last_axis,
)
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import Survey, merged
from jaxschro.formulas.formula import NEEDS_ONE_ROW
from jaxschro.inputs.absorber import edges_of, layer_strengths, strengths_for_energies
from jaxschro.inputs.meanings import meanings_of
from jaxschro.inputs.row_data import FINE_POINTS, RowData, start_rounding
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, in_tiles, numbered
from jaxschro.space.grid import Grid, make_grid
from jaxschro.space.probes import probes_on

_SAMPLES_AT_ONCE = 1_000_000
_NUDGE = 1e-9  # of the domain, over which the slope of an initial value is taken
_FACE_POINTS = 17  # along each axis, at which the potential is sampled where a layer begins
_ROWS_AT_ONCE = 128  # whose spectra are held together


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
        tiles = in_tiles(np.arange(len(self.distinct)), _SAMPLES_AT_ONCE // probes.size)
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

    def layer_strengths(self, g: Callable[..., np.ndarray]) -> np.ndarray:
        """As `(sides, rows)`. `g(x, rows, entry=(i, j))` is the potential at the start."""
        if self.problem.dimensions > 1:
            size = probes_on(self.survey.tame, 4).size
            tiles = in_tiles(np.arange(len(self.rows)), _SAMPLES_AT_ONCE // size)
            return np.hstack([self._strengths_on_box(g, rows) for rows in tiles])
        # A row alone may choose the next strength, and a reference run must have the same one.
        is_alone = len(self.rows) == 1 or any(row.reference is True for row in self.rows.settings)
        if is_alone and len(self.surfaces) == 1:
            alone = (RowData.of(self.problem.surface(0), row) for row in self.rows)
            return np.array([[layer.strength for layer in data.layers] for data in alone]).T
        grid = make_grid(self.survey.x.cuts, FINE_POINTS)  # as for a row alone
        at_once = min(_ROWS_AT_ONCE, _SAMPLES_AT_ONCE // grid.x.size)
        tiles = in_tiles(np.arange(len(self.rows)), at_once)
        return np.hstack([self._strengths(g, grid, rows) for rows in tiles])

    def nudged(self, x: Positions, rows: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """For each axis: a tiny distance, and the `sample` at that distance before the places."""
        for axis, ends in enumerate(self.rows.first.ends):
            nudge = max(_NUDGE * np.ptp(ends), 4 * np.spacing(abs(ends).max()))
            moved = [part - nudge * (n == axis) for n, part in enumerate(by_axis(x))]
            yield nudge, self.sample(as_positions(moved), rows)

    def _strengths_on_box(self, g: Callable[..., np.ndarray], rows: np.ndarray) -> np.ndarray:
        """They suit the wave's mean energy, at the lowest potential along each layer's edge."""
        probes, row = probes_on(self.survey.tame, 4), self.rows.first
        alphas, samples = self.rows.alphas[:, rows], self.sample(probes.x, rows)

        def potentials(x: Positions) -> np.ndarray:
            entries = ((j, j) for j in range(len(self.surfaces)))
            return np.array([g(with_last_axis(x), rows, entry=entry).real for entry in entries])

        energies = abs(samples) ** 2 * potentials(probes.x)
        for alpha, (nudge, beside) in zip(alphas, self.nudged(probes.x, rows), strict=True):
            energies += alpha * abs((samples - beside) / nudge) ** 2
        masses = probes.integral((abs(samples) ** 2).sum(axis=0)) + 1e-300
        energies, floors = probes.integral(np.nan_to_num(energies).sum(axis=0)) / masses, []
        for axis, span in enumerate(row.spans):
            for edge in edges_of(span):
                lines = [np.linspace(a, b, _FACE_POINTS) for a, b in row.ends]
                lines[axis] = np.array([edge])
                floors.append(np.nanmin(potentials(mesh_of(lines)).reshape(-1, rows.size), axis=0))
        return strengths_for_energies(row, alphas, self.rows.final_times[rows], energies - floors)

    def _strengths(self, g: Callable[..., np.ndarray], grid: Grid, rows: np.ndarray) -> np.ndarray:
        """They suit the fastest wave: a row's largest initial value, lifted to any surface."""
        largest = self.given_norms[:, rows].argmax(axis=0)
        surfaces = range(len(self.surfaces))
        alphas = np.take(self.problem.coefficients(self.rows.values)[0], rows)

        def initial(x: np.ndarray, places: np.ndarray) -> np.ndarray:
            return self.sample(x, rows[places])[largest[places], :, np.arange(places.size)].T

        def lowered(j: int, x: np.ndarray) -> np.ndarray:
            """A coupling pushes the adiabatic surfaces apart, which may speed the wave up."""
            couplings = (abs(g(x, rows, entry=(j, i))) for i in surfaces if i != j)
            return g(x, rows, entry=(j, j)) - sum(couplings)

        potentials = [partial(g, rows=rows, entry=(j, j)) for j in surfaces]
        if len(surfaces) > 1:
            potentials += [partial(lowered, j) for j in surfaces]
        row, ends = self.rows.first, self.rows.final_times[rows]
        strengths = [
            layer_strengths(row, alphas, ends, initial=initial, g=potential, grid=grid)
            for potential in potentials
        ]
        return np.max(strengths, axis=0)
