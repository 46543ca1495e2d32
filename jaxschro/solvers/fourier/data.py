"""The data of a batch: what its rows ask for, and what the search found."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxschro.analysis.advice import usable_tolerance
from jaxschro.backend.structs import lazy
from jaxschro.coordinates import (
    COORDINATES,
    Positions,
    as_positions,
    by_axis,
    combinations_of,
    even_fractions,
    named,
    point_text,
)
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import Survey, merged
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import with_rounding
from jaxschro.inputs.gains import SINGLE_GAIN, hidden_gains
from jaxschro.inputs.starts import InitialValues
from jaxschro.inputs.strengths import strengths_of_rows
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups, in_tiles, numbered
from jaxschro.problem.surfaces import cause_of_gain, gains
from jaxschro.results.status import failure, require_finite
from jaxschro.solvers.fourier.features import Features, Timelines
from jaxschro.solvers.fourier.kernel.equation import sampled
from jaxschro.space.fourier.line import size_for
from jaxschro.space.probes import probes_on

_SAMPLES_AT_ONCE = 200_000
_ROUNDING_PROBES = 400  # pairs of a place and a time, at which the potential's rounding is taken


class DomainRows(NamedTuple):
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
        """The entries of the potential's matrix, row by row, with their arrays filled in."""
        given, first = self.problem.entries.values(), self.rows.first.values
        return tuple(
            Formula(entry.tree({name: first[name] for name in entry.single_names}))
            for entry in given
        )

    @lazy
    def ends(self) -> np.ndarray:
        """The ends of the domains, as `(2, axes, rows)`."""
        return self.rows.setting(lambda row: row.ends).T

    @lazy
    def lengths(self) -> np.ndarray:
        """The lengths of the domains, as `(axes, rows)`."""
        return self.ends[1] - self.ends[0]

    @lazy
    def kinetic(self) -> np.ndarray:
        """α on the unit box, as `(axes, rows)`."""
        return self.rows.alphas / self.lengths**2

    @property
    def rings(self) -> tuple[bool, ...]:
        return self.rows.first.rings

    @lazy
    def scales(self) -> np.ndarray:
        """The factors that turn the potential into `g`."""
        return 1 / self.rows.hbar

    @lazy
    def domains(self) -> list[DomainRows]:
        alike = groups(self.domain_of)
        return [DomainRows(at, InitialValues(self.problem, self.rows.take(at))) for at in alike]

    @lazy
    def domain_of(self) -> np.ndarray:
        return self.rows.labels((), lambda row: (row.all_cuts, row.absorber))

    @lazy
    def norms(self) -> np.ndarray:
        """Estimates of the initial values' norms."""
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
        """The widths as `(sides, rows)`, with two sides for each axis."""
        return self.rows.setting(lambda row: row.absorber or (0.0, 0.0) * len(row.spans)).T

    @lazy
    def layer_strengths(self) -> np.ndarray:
        strengths = np.zeros(self.layer_widths.shape)
        if self.problem.has_absorber:
            for places, initial in self.domains:
                strengths[:, places] = strengths_of_rows(initial, partial(self._g_among, places))
        return strengths

    def g(
        self,
        x: Positions,
        rows: np.ndarray,
        t: np.ndarray | float = 0.0,
        *,
        entry: tuple[int, int],
    ) -> np.ndarray:
        """An entry without the layers. The last axis of `x` and `t` stands for the rows."""
        formula = self.entries[entry[0] * self.problem.surfaces + entry[1]]
        return formula.sample(self.values_of(rows), x, t + 0.0 * rows) * self.scales[rows]

    def _g_among(
        self, places: np.ndarray, x: Positions, rows: np.ndarray, entry: tuple[int, int]
    ) -> np.ndarray:
        return self.g(x, places[rows], entry=entry)

    def values_of(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        names = frozenset().union(*(entry.names for entry in self.entries)) - COORDINATES
        return {name: self.rows.values[name][rows] for name in sorted(names)}

    @lazy
    def searched(self) -> list[Searched]:
        is_driven, found = self.problem.time_dependent, []
        labels = self.rows.labels((), lambda row: (row.all_cuts, is_driven and row.time_cuts))
        for places in groups(labels):
            rows = self.rows.take(places)
            domain, end = rows.first.domain, rows.first.final_time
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
        features = []
        for first in np.unique(self.kinds, return_index=True)[1]:
            row = self.rows.settings[self.rows.kinds[first]]
            time_cuts = row.time_cuts if self.problem.time_dependent else None
            features.append(Features.of(self.surveys[first], time_cuts, row.final_time))
        return features

    @lazy
    def timelines(self) -> Timelines:
        return Timelines.of(self.features, self.kinds)

    @lazy
    def widths(self) -> np.ndarray:
        """Each axis's narrowest feature, as a part of its length. Half a layer counts as one."""
        layers = np.where(self.layer_widths > 0, self.layer_widths / 2, np.inf)
        widths = np.array([features.widths for features in self.features])[self.kinds].T
        return np.minimum(widths, np.minimum(layers[::2], layers[1::2])) / self.lengths

    @lazy
    def least_shapes(self) -> np.ndarray:
        """As `(rows, axes)`: the given grids, or the least that the potential allows."""
        given = self.rows.setting(lambda row: [span.cells for span in row.spans])
        if not self.rows.first.to_tolerance:
            return given
        return size_for(np.maximum(given, 1 / self.widths.T))

    @lazy
    def rounding(self) -> np.ndarray:
        """The most by which rounding moves `g`. It raises the failure of one that is not finite."""
        errors = np.zeros(len(self.rows))
        for rows, x, t in self._probes(_ROUNDING_PROBES):
            x, t = _paired(x, t, rows.size)
            values = self.values_of(rows) | named(x) | {"t": t}
            for entry in self.entries:
                require_finite("potential", entry.sample(values, x, t), x)
                errors[rows] += np.max(with_rounding(entry, values)[1] + 0 * t, axis=0)
        return errors * self.scales

    def require_no_gain(self) -> None:
        surfaces = self.problem.surfaces
        matrix = np.array(self.entries, object).reshape(surfaces, surfaces)
        if (matrix == matrix.T).all() and not any(entry.is_complex for entry in self.entries):
            return
        for rows, x, t in self._probes():
            points = np.array(combinations_of(list(map(np.ravel, by_axis(x))), np.inf))
            for some in in_tiles(t, _SAMPLES_AT_ONCE // (points.shape[1] * rows.size)):
                places = tuple(points[..., None, None]), some[:, None] + 0.0 * rows
                g = sampled(self.entries, self.values_of(rows), *places)[0]
                g = np.reshape(g, (surfaces, surfaces, -1, rows.size))
                if (gaining := np.argwhere(gains(g))).size:
                    place, row = gaining[0]
                    cause = cause_of_gain(g[..., place, row]) if surfaces > 1 else SINGLE_GAIN
                    raise failure(f"{cause} at {point_text(points[:, place // some.size])}")
        for _, initial in self.domains:
            if hidden := next(filter(None, hidden_gains(self.problem, initial.rows)), None):
                raise failure(hidden)

    def _probes(self, each: int = 0) -> Iterator[tuple[np.ndarray, Positions, np.ndarray]]:
        """A few rows at a time, with places and times in each of their tame pieces."""
        for places, surveys in self.searched:
            seen = merged([found for of_entry in surveys for found in of_entry])
            probes, t = probes_on(seen.tame, 4), probes_on(seen.t.cuts, 4).x
            t = t[t < self.rows.final_times[places[0]]] if self.problem.time_dependent else t[:1]
            for rows in in_tiles(places, _SAMPLES_AT_ONCE // (each or probes.size)):
                yield rows, probes.x, t

    def point_at(self, row: int, parts: np.ndarray) -> np.ndarray:
        """The point that lies at these parts of a row's axes."""
        return self.ends[0, :, row] + self.lengths[:, row] * parts


def _paired(x: Positions, t: np.ndarray, rows: int) -> tuple[Positions, np.ndarray]:
    """Pairs that spread the times over all parts of the domain, as `(pairs, rows)`."""
    lines = [*map(np.ravel, by_axis(x)), t]
    count = min(_ROUNDING_PROBES, math.prod(line.size for line in lines))
    fractions = np.vstack([np.arange(count) / count, even_fractions(count, len(lines) - 1)])
    *places, times = (
        np.broadcast_to(line[(part * line.size).astype(int), None], (count, rows))
        for line, part in zip(lines, fractions, strict=True)
    )
    return as_positions(places), times
