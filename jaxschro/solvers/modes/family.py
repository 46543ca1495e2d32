"""Rows that can share a basis: their potentials are sums of the same few shapes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxschro.analysis.advice import lowered_tolerance
from jaxschro.backend.arrays import add_up
from jaxschro.backend.structs import lazy
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import Survey, merged, survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import with_rounding
from jaxschro.formulas.separation import Inseparable, separate
from jaxschro.formulas.tree import variable
from jaxschro.inputs.absorber import layer_strengths
from jaxschro.inputs.meanings import swept_names
from jaxschro.inputs.row_data import RowData
from jaxschro.inputs.starts import NEEDS_ONE_ROW, Starts
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.layers import SIDES, layer_values
from jaxschro.problem.problem import Problem
from jaxschro.solvers.interface import Rows
from jaxschro.space.grid import make_grid
from jaxschro.space.meshes.breakpoints import Rough, rough_places, with_cuts

_MOST_SAMPLED_PIECES = 500  # of time, on which the coefficients' means and sizes are taken
_OUTLIER = 30  # times the median size of a coefficient: such rows get a basis of their own
_NARROW = 1 / 300  # of the domain: a shorter tame piece holds a narrow feature
_SAMPLES_AT_ONCE = 1_000_000
_ROWS_AT_ONCE = 128  # whose samples are held together


class Unsuited(Exception):
    """The rows cannot be solved in a basis of modes. Its text follows the word "since"."""


class Term(NamedTuple):
    """A part of `g`."""

    coefficient: Formula  # of `t` and the rows' values; it may be complex
    shape: Formula  # of `x`; it is real


class Statistics(NamedTuple):
    """Of the terms' coefficients."""

    means: np.ndarray  # (terms,), real, over rows and time
    amplitudes: np.ndarray  # (terms,): how far they stray from those
    is_real: np.ndarray  # (terms,)
    sizes: np.ndarray  # (terms, rows): the mean modulus over time
    errors: np.ndarray  # (terms, rows): likewise, of their rounding


@dataclass(frozen=True, eq=False)
class Family:
    """Its rows share their domain, α and ħ. They are numbered in the order of `rows`."""

    problem: Problem
    rows: Rows
    own_terms: Sequence[Term] | None  # without absorbers; None if x and t cannot be parted

    @lazy
    def data(self) -> list[RowData]:
        return [RowData(self.problem, row) for row in self.rows.values()]

    @property
    def first(self) -> Configuration:
        return self.data[0].configuration

    @property
    def domain(self) -> tuple[float, float]:
        return self.first.cuts[0], self.first.cuts[-1]

    @lazy
    def alpha(self) -> float:
        return float(self.problem.coefficients(self.first.values)[0])

    @lazy
    def values(self) -> dict[str, np.ndarray]:
        rows = self.rows.values()
        return {name: np.array([row.values[name] for row in rows]) for name in self.first.values}

    @lazy
    def ends(self) -> np.ndarray:
        return np.array([row.final_time for row in self.rows.values()])

    @lazy
    def asked(self) -> np.ndarray:
        """The rows' tolerances, as they were given."""
        return np.array([row.adaptive and row.adaptive.tolerance for row in self.rows.values()])

    @lazy
    def tolerances(self) -> np.ndarray:
        norms = self.starts.norms[self.starts.of_row]
        pairs = zip(self.asked.tolist(), norms.tolist(), strict=True)
        return np.array([lowered_tolerance(asked, norm) or asked for asked, norm in pairs])

    @lazy
    def starts(self) -> Starts:
        return Starts(self.data, self.values)

    @lazy
    def terms(self) -> list[Term]:
        """The layers come last, left and then right."""
        assert self.own_terms is not None
        terms = list(self.own_terms)
        for side, wall, width, layer in zip(
            SIDES, self.domain, self.first.absorber, self.problem.layers, strict=False
        ):
            shape = layer.tree(layer_values(side, wall, width, 1.0))
            terms.append(Term(Formula(-1j * variable(f"{side} strength")), Formula(shape)))
        return terms

    @lazy
    def strengths(self) -> np.ndarray:
        """Of the layers, as `(sides, rows)`."""
        # A row alone may choose the next strength, and a reference run must have the same one.
        if len(self.rows) == 1 or any(row.reference is True for row in self.rows.values()):
            return np.array([[layer.strength for layer in data.layers] for data in self.data]).T
        grid, parts = make_grid(self.starts.survey.x.cuts, 6), []
        for rows in in_tiles(np.arange(len(self.rows)), _ROWS_AT_ONCE):
            initial = partial(self._initial, rows)
            g = partial(self.own_potential, rows=rows)
            parts.append(layer_strengths(self.first, self.alpha, self.ends[rows], initial, g, grid))
        return np.hstack(parts)

    def _initial(self, rows: np.ndarray, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.starts.sample(x, self.starts.of_row[rows[places]])

    def own_potential(
        self, x: np.ndarray, rows: np.ndarray, t: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """`g` without the layers. The last axis of `x` and `t` stands for the rows."""
        values = {name: column[rows] for name, column in self.values.items()}
        terms = (
            term.coefficient.sample(values, np.zeros(rows.size), t) * term.shape.sample({}, x)
            for term in self.own_terms or ()
        )
        return np.asarray(add_up(terms))

    def coefficients(self, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """As `(terms, *times, rows)`. Past a row's final time they keep their last values."""
        values, times = self._values_of(rows), np.minimum(t[..., None], self.ends[rows])
        return np.stack([term.coefficient.sample(values, 0.0, times) for term in self.terms]) + 0j

    @lazy
    def statistics(self) -> Statistics:
        cuts = self.drive.t.cuts if self.is_driven else np.array([0, self.ends.max()])
        thinned = np.union1d(cuts[:: 1 + cuts.size // _MOST_SAMPLED_PIECES], cuts[-1:])
        # A short row needs samples of its own.
        octaves = np.unique(np.floor(np.log2(self.ends)))
        grid = (
            make_grid(np.union1d(thinned, 2**octaves), 3) if self.is_driven else make_grid(cuts, 1)
        )
        t, parts = np.ravel(grid.x), []
        for rows in in_tiles(np.arange(len(self.rows)), _ROWS_AT_ONCE):
            is_within = (t[:, None] <= self.ends[rows]) | (not self.is_driven)
            weights = np.ravel(grid.weights)[:, None] * is_within
            weights /= weights.sum(axis=0)
            a = np.nan_to_num(self.coefficients(rows, t), posinf=0, neginf=0)
            values = self._values_of(rows) | {"t": np.minimum(t[:, None], self.ends[rows])}
            found = (with_rounding(term.coefficient, values)[1] for term in self.terms)
            errors = np.stack([np.broadcast_to(error, a.shape[1:]) for error in found])
            extremes = a.real.min(axis=1), a.real.max(axis=1), abs(a.imag).max(axis=1)
            parts.append(
                [*((weights * own).sum(axis=1) for own in (a.real, abs(a), errors)), *extremes]
            )
        means, sizes, errors, lows, highs, imaginary = np.concatenate(parts, axis=2)
        is_constant = lows.min(axis=1) == highs.max(axis=1)
        means = np.where(is_constant, lows[:, 0], np.median(means, axis=1))
        reach = np.maximum(highs.max(axis=1) - means, means - lows.min(axis=1))
        amplitudes = np.hypot(reach, imaginary.max(axis=1))
        # The samples could miss an imaginary part that lasts only briefly.
        may_turn = [a.is_complex and "t" in a.names for a, _ in self.terms]
        return Statistics(means, amplitudes, ~(imaginary.any(axis=1) | may_turn), sizes, errors)

    @lazy
    def is_driven(self) -> bool:
        return any("t" in term.coefficient.names for term in self.own_terms or ())

    @lazy
    def shapes(self) -> Survey:
        return merged([survey(term.shape, {}, self.domain, 1.0) for term in self.terms])

    @lazy
    def drive(self) -> Survey:
        """The search of all coefficients, in `t`."""
        values, end = self.values, float(self.ends.max())
        searched = [
            term.coefficient
            for term in self.own_terms or ()
            if "t" in term.coefficient.names or term.coefficient.past_ends
        ]
        return merged(
            [merged(survey_each(formula, values, self.domain, end)) for formula in searched]
            or [self.shapes]
        )

    @lazy
    def potential_survey(self) -> Survey:
        return merged([self.shapes, self.drive])

    def has_rough_terms(self, terms: np.ndarray) -> bool:
        """A layer is only three times differentiable."""
        found = [survey(self.terms[i].shape, {}, self.domain, 1.0).x for i in terms]
        shortest = _NARROW * np.ptp(self.domain)
        return not self.statistics.is_real[terms].all() or any(
            own.jumps.size or own.kinks.size or np.diff(own.cuts).min() < shortest for own in found
        )

    def parts(self) -> list["Family"]:
        """Nothing, unless some rows would spoil the basis for the others."""
        if self.own_terms is None:
            raise Unsuited("the potential is no short sum of functions of t times functions of x")
        is_apart = self._is_faulty()
        if is_apart.all():
            raise Unsuited("the potential is not finite, or has a positive imaginary part")
        if not is_apart.any():
            sizes = self.statistics.sizes[: len(self.own_terms)]
            usual = np.median(sizes, axis=1, keepdims=True)
            is_apart = ((sizes > _OUTLIER * usual) & (usual > 0)).any(axis=0)
        if is_apart.all() or not is_apart.any():
            return []
        return self.split(is_apart)

    def split(self, is_apart: np.ndarray) -> list["Family"]:
        items = np.array(list(self.rows))
        groups = (
            {key: self.rows[key] for key in items[own].tolist()} for own in (~is_apart, is_apart)
        )
        return [family for rows in groups for family in families(self.problem, rows)]

    def _is_faulty(self) -> np.ndarray:
        """Whether each row's potential is not finite, or has a gain."""
        is_complex = any(term.coefficient.is_complex for term in self.own_terms or ())
        x = np.ravel(make_grid(self.shapes.x.cuts, 6).x) if is_complex else np.zeros(0)
        t = np.ravel(make_grid(self.drive.t.cuts, 4).x) if self.is_driven else np.zeros(1)
        found = []
        for rows in in_tiles(
            np.arange(len(self.rows)), _SAMPLES_AT_ONCE // (t.size * (1 + x.size))
        ):
            values = {name: column[rows] for name, column in self.values.items()}
            times = np.minimum(t[:, None], self.ends[rows])
            a = [term.coefficient.sample(values, 0.0, times) for term in self.own_terms or ()]
            is_faulty = ~np.isfinite(a).all(axis=(0, 1))
            for some in (
                np.array_split(times, 1 + times.size * x.size // _SAMPLES_AT_ONCE) if x.size else ()
            ):
                g = self.own_potential(x[:, None, None], rows, some)
                is_faulty |= (g.imag > 1e-14 * abs(g)).any(axis=(0, 1))
            found.append(is_faulty)
        return np.concatenate(found)

    @lazy
    def rough(self) -> Rough:
        """Of the potential."""
        return rough_places([self.shapes.x])

    @lazy
    def cuts(self) -> tuple[float, ...]:
        """The places that every mesh has as nodes."""
        return with_cuts(self.first.cuts, [*self.rough, *rough_places([self.starts.survey.x])])

    def _values_of(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        values = {name: column[rows] for name, column in self.values.items()}
        for side, strengths in zip(
            SIDES, self.strengths if self.first.absorber else (), strict=False
        ):
            values[f"{side} strength"] = strengths[rows]
        return values


def families(problem: Problem, rows: Rows) -> Iterator[Family]:
    """Rows that differ in a value that cannot be taken out of a shape go into different ones."""
    groups: dict[object, dict[str, Configuration]] = defaultdict(dict)
    for key, row in rows.items():
        assert row.adaptive is not None
        method = row.degree, row.adaptive.max_unknowns, row.basis, row.frame
        groups[row.cuts, row.absorber, problem.coefficients(row.values), method][key] = row
    for group in groups.values():
        yield from _separable(problem, group)


def _separable(problem: Problem, rows: Rows) -> Iterator[Family]:
    potential, row = problem.data["potential"], next(iter(rows.values()))
    first = row.values
    used = potential.names - {"x", "t"}
    swept = swept_names([row.values for row in rows.values()], used)
    fixed = {name: first[name] for name in used - swept}
    scale = float(problem.coefficients(first)[1])
    try:
        # A coefficient must take an array of rows, and a search must see every shape.
        if any(map(potential.details, NEEDS_ONE_ROW)) and swept:
            raise Inseparable(frozenset(swept))
        terms = separate(potential.tree(fixed), (row.cuts[0], row.cuts[-1]))
    except Inseparable as mixed:
        if not (names := sorted(mixed.names - {"t"})):
            yield Family(problem, rows, None)
            return
        groups: dict[tuple[float, ...], dict[str, Configuration]] = defaultdict(dict)
        for key, row in rows.items():
            groups[tuple(row.values[name] for name in names)][key] = row
        for group in groups.values():
            yield from _separable(problem, group)
    else:
        yield Family(problem, rows, [Term(Formula(a * scale), Formula(v)) for a, v in terms])


def in_tiles(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """As few as will do, of nearly equal size."""
    return np.array_split(rows, -(-rows.size // max(1, size))) if rows.size else []
