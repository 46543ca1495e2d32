"""The data of a batch: what its rows ask for, what the search found, and their equations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxschro.analysis.advice import OUTER, usable_tolerance
from jaxschro.backend.structs import lazy
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import Survey, merged
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import with_rounding
from jaxschro.inputs.gains import SINGLE_GAIN, hidden_gains
from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.layers import POWER
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups, in_tiles, numbered
from jaxschro.problem.surfaces import cause_of_gain, gains
from jaxschro.results.status import failure, require_finite
from jaxschro.solvers.fourier.features import Features, Timelines
from jaxschro.solvers.fourier.kernel.equation import Equation, Layers, sampled, with_layers
from jaxschro.space.fourier_grid import FourierGrid
from jaxschro.space.grid import make_grid

_SAMPLES_AT_ONCE = 200_000
_ROUNDING_PROBES = 400  # pairs of a place and a time, at which the potential's rounding is taken


class Domain(NamedTuple):
    """The rows that share their domain and their layers."""

    places: np.ndarray  # in the batch
    initial: InitialValues


class Searched(NamedTuple):
    """Rows whose potentials were searched together."""

    places: np.ndarray
    surveys: list[list[Survey]]  # for each distinct entry, that of each row


@dataclass(frozen=True, eq=False)
class BatchData:
    """Its arrays have an entry for each row. The rows agree in the potential's `single_names`."""

    problem: Problem
    rows: Rows

    @lazy
    def entries(self) -> tuple[Formula, ...]:
        """Of the potential, row by row, with their arrays filled in."""
        given, first = self.problem.entries.values(), self.rows.first.values
        return tuple(
            Formula(entry.tree({name: first[name] for name in entry.single_names}))
            for entry in given
        )

    @lazy
    def cuts(self) -> np.ndarray:
        """The two ends of each domain."""
        return self.rows.setting(lambda row: (row.cuts[0], row.cuts[-1])).T

    @lazy
    def lengths(self) -> np.ndarray:
        return self.cuts[1] - self.cuts[0]

    @lazy
    def coefficients(self) -> np.ndarray:
        """α, and the factor that turns the potential into `g`."""
        return np.array(np.broadcast_arrays(*self.problem.coefficients(self.rows.values)))

    @lazy
    def domains(self) -> list[Domain]:
        alike = groups(self.domain_of)
        return [Domain(at, InitialValues(self.problem, self.rows.take(at))) for at in alike]

    @lazy
    def domain_of(self) -> np.ndarray:
        return self.rows.labels((), lambda row: (row.cuts, row.absorber))

    @lazy
    def norms(self) -> np.ndarray:
        """Of the initial values, roughly."""
        norms = np.empty(len(self.rows))
        for places, initial in self.domains:
            norms[places] = initial.norms
        return norms

    @lazy
    def asked(self) -> np.ndarray:
        """The tolerances as they were given, or zero where the grid and the steps were."""
        return self.rows.setting(lambda row: row.adaptive.tolerance if row.adaptive else 0.0)

    @lazy
    def tolerances(self) -> np.ndarray:
        return usable_tolerance(self.asked, self.norms)

    @lazy
    def longest_steps(self) -> np.ndarray:
        def longest(row: Configuration) -> float:
            if row.adaptive is None:
                return row.final_time / row.steps
            return row.adaptive.max_time_step or row.final_time

        return self.rows.setting(longest)

    @lazy
    def most_steps(self) -> np.ndarray:
        return self.rows.setting(lambda row: row.adaptive.max_steps if row.adaptive else np.inf)

    @lazy
    def most_points(self) -> np.ndarray:
        return self.rows.setting(lambda row: row.most_points)

    @lazy
    def saved_times(self) -> np.ndarray:
        return self.rows.setting(lambda row: row.saved_times)

    @lazy
    def layer_widths(self) -> np.ndarray:
        """As `(sides, rows)`."""
        return self.rows.setting(lambda row: row.absorber or (0.0, 0.0)).T

    @lazy
    def layer_strengths(self) -> np.ndarray:
        strengths = np.zeros((2, len(self.rows)))
        for places, initial in self.domains if self.problem.layers else ():
            strengths[:, places] = initial.layer_strengths(partial(self._g_among, places))
        return strengths

    def g(
        self,
        x: np.ndarray,
        rows: np.ndarray,
        t: np.ndarray | float = 0.0,
        *,
        entry: tuple[int, int],
    ) -> np.ndarray:
        """An entry without the layers. The last axis of `x` and `t` stands for the rows."""
        formula = self.entries[entry[0] * self.problem.surfaces + entry[1]]
        return formula.sample(self.values_of(rows), x, t + 0.0 * rows) * self.coefficients[1, rows]

    def _g_among(
        self, places: np.ndarray, x: np.ndarray, rows: np.ndarray, entry: tuple[int, int]
    ) -> np.ndarray:
        return self.g(x, places[rows], entry=entry)

    def values_of(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        names = frozenset().union(*(entry.names for entry in self.entries)) - {"x", "t"}
        return {name: self.rows.values[name][rows] for name in sorted(names)}

    @lazy
    def searched(self) -> list[Searched]:
        is_driven, found = self.problem.time_dependent, []
        for places in groups(
            self.rows.labels((), lambda row: (row.cuts, is_driven and row.time_cuts))
        ):
            rows = self.rows.take(places)
            domain, end = tuple(self.cuts[:, places[0]].tolist()), rows.first.final_time
            search = partial(
                survey_each, values=rows.values, domain=domain, end=end, every_period=True
            )
            found.append(Searched(places, list(map(search, dict.fromkeys(self.entries)))))
        return found

    @lazy
    def surveys(self) -> list[tuple[Survey, ...]]:
        """For each row, those of the potential's distinct entries."""
        by_row: dict[int, tuple[Survey, ...]] = {}
        for places, surveys in self.searched:
            by_row.update(zip(places.tolist(), zip(*surveys, strict=True), strict=True))
        return [by_row[row] for row in range(len(self.rows))]

    @lazy
    def is_unseen(self) -> np.ndarray:
        """For each row, whether the search could not see its potential or its start whole."""
        is_unseen = np.array([any(found.unseen for found in row) for row in self.surveys])
        for places, initial in self.domains:
            for surveys in initial.searches:
                is_unseen[places] |= [bool(found.unseen) for found in surveys]
        return is_unseen

    @lazy
    def kinds(self) -> np.ndarray:
        """For each row, the place of its `features`."""
        time_cuts = self.rows.labels((), lambda row: row.time_cuts).tolist()
        return numbered(zip(self.surveys, time_cuts, strict=True))

    @lazy
    def features(self) -> list[Features]:
        is_driven = self.problem.time_dependent
        return [
            Features.of(self.surveys[first], row.time_cuts if is_driven else None, row.final_time)
            for first in np.unique(self.kinds, return_index=True)[1]
            for row in [self.rows.settings[self.rows.kinds[first]]]
        ]

    @lazy
    def timelines(self) -> Timelines:
        return Timelines.of(self.features, self.kinds)

    @lazy
    def widths(self) -> np.ndarray:
        """Of the narrowest features, as parts of the domain. Half a layer counts as one."""
        layers = np.where(self.layer_widths > 0, self.layer_widths / 2, np.inf).min(axis=0)
        widths = np.array([features.width for features in self.features])[self.kinds]
        return np.minimum(widths, layers) / self.lengths

    @lazy
    def rounding(self) -> np.ndarray:
        """The most by which rounding moves `g`. It raises the failure of one that is not finite."""
        errors = np.zeros(len(self.rows))
        for rows, x, t in self._probes(_ROUNDING_PROBES):
            # Multiples of the golden ratio pair the times with all parts of the domain.
            index = np.arange(min(_ROUNDING_PROBES, x.size * t.size))
            x = x[index * x.size // index.size, None]
            t = t[(index * 0.618034 % 1 * t.size).astype(int), None]
            x = np.broadcast_to(x, (x.size, rows.size))
            values = self.values_of(rows) | {"x": x, "t": t}
            for entry in self.entries:
                samples = entry.sample(values, x, t)
                require_finite("potential", samples, x)
                errors[rows] += np.max(with_rounding(entry, values)[1] + 0 * x, axis=0)
        return errors * self.coefficients[1]

    def require_no_gain(self) -> None:
        surfaces = self.problem.surfaces
        matrix = np.array(self.entries, object).reshape(surfaces, surfaces)
        if (matrix == matrix.T).all() and not any(entry.is_complex for entry in self.entries):
            return
        for rows, x, t in self._probes():
            for some in in_tiles(t, _SAMPLES_AT_ONCE // (x.size * rows.size)):
                places = x[:, None, None], some[:, None] + 0.0 * rows
                g = sampled(self.entries, self.values_of(rows), *places)[0]
                g = np.reshape(g, (surfaces, surfaces, -1, rows.size))
                for place, row in np.argwhere(gains(g))[:1]:
                    cause = cause_of_gain(g[..., place, row]) if surfaces > 1 else SINGLE_GAIN
                    raise failure(f"{cause} at x = {x[place // some.size]:.6g}")
        for _, initial in self.domains:
            if hidden := next(filter(None, hidden_gains(self.problem, initial.rows)), None):
                raise failure(hidden)

    def _probes(self, each: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A few rows at a time, with places and times in each of their tame pieces."""
        for places, surveys in self.searched:
            seen = merged([found for of_entry in surveys for found in of_entry])
            x, t = (np.ravel(make_grid(part.cuts, 4).x) for part in (seen.x, seen.t))
            t = t[t < self.rows.final_times[places[0]]] if self.problem.time_dependent else t[:1]
            for rows in in_tiles(places, _SAMPLES_AT_ONCE // (each or x.size)):
                yield rows, x, t

    def equation(self, grid: FourierGrid, rows: np.ndarray) -> Equation:
        left, length, (alpha, scale) = (
            column[..., rows, None] for column in (self.cuts[0], self.lengths, self.coefficients)
        )
        values = self.values_of(rows[:, None])
        places, depths = np.asarray(grid.places)[:, None], self.layer_widths[:, rows, None] / length
        from_walls = np.stack([places, 1 - places], axis=1)
        x, layers = left + length * places, None
        if self.problem.layers:
            inside = np.maximum(depths - from_walls, 0) / np.where(depths, depths, 1)
            angles = np.stack([depths[0], 1 - depths[1]]) * grid.wavenumbers
            at_edges = np.exp(1j * angles) if grid.periodic else np.sqrt(2) * np.sin(angles)
            layers = Layers(self.layer_strengths[:, rows, None] * inside**POWER, at_edges)
        near_walls = ((from_walls[0] < OUTER) & (depths == 0)).any(axis=0) * 1.0
        diagonal = self.entries[:: self.problem.surfaces + 1]
        common = (
            not any(entry.is_complex for entry in diagonal),
            alpha / length**2,
            self.rows.final_times[rows, None],
            self.widths[rows, None],
            near_walls,
            layers,
        )
        if self.problem.time_dependent:
            return Equation(*common, None, self.entries, x, scale, values)
        g = sampled(self.entries, values, x, np.zeros(())) * scale
        g = g if layers is None else with_layers(g, layers.rates.swapaxes(0, 1))
        return Equation(*common, g[0])
