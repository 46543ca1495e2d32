"""Rows that can share a basis: their potentials are sums of the same few shapes."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxschro.analysis.advice import usable_tolerance
from jaxschro.backend.structs import lazy
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import Survey, merged, survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import with_rounding
from jaxschro.formulas.separation import Inseparable
from jaxschro.formulas.tree import variable
from jaxschro.inputs.gains import hidden_gains
from jaxschro.inputs.low_rank import MOST_PRODUCTS, low_rank
from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.layers import SIDES, layer_values
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups, in_tiles
from jaxschro.problem.surfaces import cause_of_gain, gains
from jaxschro.solvers.modes.terms import PotentialTerm, terms_of
from jaxschro.space.grid import gauss_rule, make_grid
from jaxschro.space.meshes.breakpoints import Rough, rough_places, with_cuts

_MOST_SAMPLED_PIECES = 500  # of time, on which the coefficients' means and sizes are taken
_OUTLIER = 30  # times the median size of a coefficient: such rows get a basis of their own
_NARROW = 1 / 300  # of the domain: a shorter tame piece holds a narrow feature
_AT_SEAM = 1e-9  # of its range: a shape whose ends differ by more jumps at the seam of a ring
_FOR_MOVING = 0.02  # of the tolerance, which the misfit of a shape that moves may take
_SAMPLES_AT_ONCE = 1_000_000
_ROWS_AT_ONCE = 128  # whose samples are held together


class Unsuited(Exception):
    """The rows cannot be solved in a basis of modes. Its text follows the word "since"."""


class Standing(NamedTuple):
    """The potential without the layers, in terms whose shapes do not move."""

    terms: list[PotentialTerm]
    misfit: float  # the most by which their sum differs from `g`, as a matrix


class Statistics(NamedTuple):
    """The means and the sizes of the terms' coefficients."""

    means: np.ndarray  # (terms,), real, over rows and time; zero for a coupling
    amplitudes: np.ndarray  # (terms,): how far they stray from those
    is_real: np.ndarray  # (terms,)
    sizes: np.ndarray  # (terms, rows): the mean modulus over time
    errors: np.ndarray  # (terms, rows): likewise, of their rounding


@dataclass(frozen=True, eq=False)
class Family:
    """Its rows share their domain, α and ħ. They are numbered in the order of `rows`."""

    problem: Problem
    rows: Rows
    exact_terms: Sequence[PotentialTerm]  # without absorbers; none if x and t cannot be parted

    @property
    def surfaces(self) -> range:
        return range(self.problem.surfaces)

    @property
    def first(self) -> Configuration:
        return self.rows.first

    @property
    def domain(self) -> tuple[float, float]:
        return self.first.cuts[0], self.first.cuts[-1]

    @lazy
    def alpha(self) -> float:
        return float(self.problem.coefficients(self.first.values)[0])

    @property
    def values(self) -> Mapping[str, np.ndarray]:
        return self.rows.values

    @property
    def ends(self) -> np.ndarray:
        return self.rows.final_times

    @lazy
    def saved_counts(self) -> np.ndarray:
        return self.rows.setting(lambda row: len(row.saved_times))

    @lazy
    def saved_times(self) -> np.ndarray:
        """As `(rows, times)`. A row with fewer than the others repeats its final time."""
        most = self.saved_counts.max()
        return self.rows.setting(lambda row: (row.saved_times + [row.final_time] * most)[:most])

    @lazy
    def asked(self) -> np.ndarray:
        """The rows' tolerances, as they were given."""
        return self.rows.setting(lambda row: row.adaptive and row.adaptive.tolerance)

    @lazy
    def initial(self) -> InitialValues:
        return InitialValues(self.problem, self.rows)

    @lazy
    def tolerances(self) -> np.ndarray:
        return usable_tolerance(self.asked, self.initial.norms)

    @lazy
    def standing(self) -> Standing:
        """Each shape that moves is replaced by a short sum of those that stand."""
        terms, misfit = list[PotentialTerm](), 0.0
        for term in self.exact_terms:
            if "t" not in term.shape.names:
                terms.append(term)
                continue
            times = self._sampled_times(np.arange(len(self.rows)))
            size = abs(term.coefficient.sample(self.values, 0.0, times)).max()
            rate = _FOR_MOVING * (self.tolerances / (self.ends * self.initial.norms + 1e-300)).min()
            allowed = 10 ** np.floor(np.log10(rate / (size + 1e-300)))  # so that families share it
            if (found := low_rank(term.shape, self.domain, self.ends.max(), allowed)) is None:
                raise Unsuited(
                    f"a part of the potential that moves is no sum of {MOST_PRODUCTS} functions of "
                    "t times functions of x. It must be finite. Make it smoother or wider, or "
                    "loosen the tolerance"
                )
            misfit += size * found.misfit
            for a, v in found.products:
                coefficient = Formula(term.coefficient.tree({}) * a)
                terms.append(PotentialTerm(coefficient, Formula(v), term.targets))
        return Standing(terms, misfit)

    @lazy
    def terms(self) -> list[PotentialTerm]:
        """The layers come last, left and then right."""
        return self.standing.terms + self.layers

    @lazy
    def layers(self) -> list[PotentialTerm]:
        terms = []
        for side, wall, width, layer in zip(
            SIDES, self.domain, self.first.absorber, self.problem.layers, strict=False
        ):
            shape = layer.tree(layer_values(side, wall, width, 1.0))
            strength = Formula(-1j * variable(f"{side} strength"))
            terms.append(PotentialTerm(strength, Formula(shape), {j: j for j in self.surfaces}))
        return terms

    @lazy
    def strengths(self) -> np.ndarray:
        """The layers' strengths, as `(sides, rows)`."""
        return self.initial.layer_strengths(self.potential_entry)

    def potential_entry(
        self,
        x: np.ndarray,
        rows: np.ndarray,
        t: np.ndarray | float = 0.0,
        *,
        entry: tuple[int, int],
    ) -> np.ndarray:
        """An entry of `g` without the layers. The last axis of `x` and `t` stands for the rows."""
        values = self._given(rows)
        terms = (
            term.coefficient.sample(values, np.zeros(rows.size), t) * term.shape.sample({}, x, t)
            for term in self.exact_terms
            if term.is_in(*entry)
        )
        nothing = np.zeros(np.broadcast_shapes(x.shape, np.shape(t), rows.shape))
        return np.asarray(sum(terms, nothing))

    def potential_matrix(
        self, x: np.ndarray, rows: np.ndarray, t: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Every `potential_entry`, as `(surfaces, surfaces, places, rows)`."""
        entries = [self.potential_entry(x, rows, t, entry=entry) for entry in self.problem.entries]
        return np.reshape(entries, (len(self.surfaces), len(self.surfaces), -1, rows.size))

    def coefficients(self, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """As `(terms, *times, rows)`. Past a row's final time they keep their last values."""
        values, times = self._values_of(rows), np.minimum(t[..., None], self.ends[rows])
        return np.stack([term.coefficient.sample(values, 0.0, times) for term in self.terms]) + 0j

    @lazy
    def statistics(self) -> Statistics:
        if self.is_driven:
            cuts = self.drive.t.cuts
            thinned = np.union1d(cuts[:: 1 + cuts.size // _MOST_SAMPLED_PIECES], cuts[-1:])
            # A short row needs samples of its own.
            octaves = np.unique(np.floor(np.log2(self.ends)))
            grid = make_grid(np.union1d(thinned, 2**octaves), 3)
        else:
            grid = make_grid(np.array([0, self.ends.max()]), 1)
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
            averages = ((weights * samples).sum(axis=1) for samples in (a.real, abs(a), errors))
            parts.append([*averages, *extremes])
        means, sizes, errors, lows, highs, imaginary = np.concatenate(parts, axis=2)
        is_constant = lows.min(axis=1) == highs.max(axis=1)
        means = np.where(is_constant, lows[:, 0], np.median(means, axis=1))
        means *= [not term.is_coupling for term in self.terms]
        reach = np.maximum(highs.max(axis=1) - means, means - lows.min(axis=1))
        amplitudes = np.hypot(reach, imaginary.max(axis=1))
        # The samples could miss an imaginary part that lasts only briefly.
        may_turn = [a.is_complex and "t" in a.names for a, *_ in self.terms]
        return Statistics(means, amplitudes, ~(imaginary.any(axis=1) | may_turn), sizes, errors)

    @lazy
    def is_driven(self) -> bool:
        return any("t" in a.names | v.names for a, v, _ in self.exact_terms)

    @property
    def moves(self) -> bool:
        return any("t" in term.shape.names for term in self.exact_terms)

    @lazy
    def shapes(self) -> Survey:
        """The search of all shapes."""
        return merged([found for part in self._of_shapes for found in part])

    @lazy
    def drive(self) -> Survey:
        """The search of all coefficients, and of the shapes that move, in `t`."""
        surveys = [found for part in self._of_coefficients for found in part]
        return merged([*surveys, self.shapes] if self.moves or not surveys else surveys)

    @lazy
    def _of_shapes(self) -> list[list[Survey]]:
        return [self._searched(term.shape) for term in (*self.exact_terms, *self.layers)]

    @lazy
    def _of_coefficients(self) -> list[list[Survey]]:
        coefficients = (term.coefficient for term in self.exact_terms)
        return [self._searched(a) for a in coefficients if "t" in a.names or a.may_overreach]

    def _searched(self, formula: Formula) -> list[Survey]:
        """Each row's survey. What lies past a row's final time is no fault of that row."""
        surveys = survey_each(formula, self.values, self.domain, float(self.ends.max()))
        is_remarked = np.array([bool(found.unseen or found.notices) for found in surveys])
        for end in np.unique(self.ends[is_remarked & (self.ends < self.ends.max())]).tolist():
            rows = np.flatnonzero(is_remarked & (self.ends == end))
            shorter = survey_each(formula, self._given(rows), self.domain, end)
            for row, found in zip(rows, shorter, strict=True):
                surveys[row] = found
        return surveys

    @lazy
    def findings(self) -> dict[int, dict[str, list[Survey]]]:
        """By row and datum, the searches that could not see it whole or that warn of it."""
        parts = {
            "initial value": self.initial.searches,
            "potential": self._of_shapes + self._of_coefficients,
        }
        findings: dict[int, dict[str, list[Survey]]] = defaultdict(dict)
        for name, searches in parts.items():
            for surveys in searches:
                for row, found in enumerate(surveys):
                    if found.unseen or found.notices:
                        findings[row].setdefault(name, []).append(found)
        return findings

    @lazy
    def is_unseen(self) -> np.ndarray:
        """Whether some datum of each row could not be seen whole."""
        is_unseen = np.zeros(len(self.rows), bool)
        for row, parts in self.findings.items():
            is_unseen[row] = any(found.unseen for part in parts.values() for found in part)
        return is_unseen

    @lazy
    def is_conservative(self) -> bool:
        """Whether the matrix seems Hermitian. The bound charges whatever is not."""
        if self._absorbs.any() or len(self.surfaces) == 1:
            return not self._absorbs.any()
        x, every = np.ravel(make_grid(self.shapes.x.cuts, 6).x)[:, None], np.arange(len(self.rows))
        # A matrix has neither a gain nor a loss if its negative has no gain either.
        tiles = in_tiles(every, _SAMPLES_AT_ONCE // x.size)
        return not any(gains(-self.potential_matrix(x, rows)).any() for rows in tiles)

    @lazy
    def is_everywhere(self) -> np.ndarray:
        """Whether each term is the same on all surfaces, so that a constant in it is a phase."""
        return np.array([all(term.is_in(j, j) for j in self.surfaces) for term in self.terms])

    @lazy
    def _absorbs(self) -> np.ndarray:
        """Whether each term is a loss: complex, and no coupling."""
        return ~self.statistics.is_real & [not term.is_coupling for term in self.terms]

    def has_rough_terms(self, terms: np.ndarray) -> bool:
        """Whether one of them is not smooth. A layer is only three times differentiable."""
        # A coupling leads to the modes of another surface, which are as rough as that is.
        is_coupling = any(self.terms[i].is_coupling for i in terms)
        felt = self.terms if is_coupling else [self.terms[i] for i in terms]
        found = [survey(term.shape, {}, self.domain, 1.0).x for term in felt]
        shortest = _NARROW * np.ptp(self.domain)
        if self.first.periodic and felt:
            samples = np.array([term.shape.sample({}, self.shapes.x.cuts) for term in felt])
            if (abs(samples[:, -1] - samples[:, 0]) > _AT_SEAM * np.ptp(samples, axis=1)).any():
                return True
        return self._absorbs[terms].any() or any(
            axis.jumps.size or axis.kinks.size or np.diff(axis.cuts).min() < shortest
            for axis in found
        )

    def parts(self) -> list["Family"]:
        """Smaller families, if some rows would spoil the basis for the others; or else none."""
        if not self.exact_terms:
            raise Unsuited("the potential is no short sum of functions of t times functions of x")
        is_apart = np.array(list(map(bool, self.faults)))
        if is_apart.all():
            raise Unsuited("the potential is not finite, or could make the norm grow")
        if not is_apart.any():
            norms = self.initial.given_norms.sum(axis=0)
            is_apart = self.is_unseen | ~np.isfinite(norms)
        if not is_apart.any():
            sizes = self.statistics.sizes[: len(self.standing.terms)]
            usual = np.median(sizes, axis=1, keepdims=True)
            is_apart = ((sizes > _OUTLIER * usual) & (usual > 0)).any(axis=0)
        if is_apart.all() or not is_apart.any():
            return []
        return self.split(is_apart)

    def split(self, is_apart: np.ndarray) -> list["Family"]:
        halves = self.rows.take(~is_apart), self.rows.take(is_apart)
        return [family for rows in halves for family in families(self.problem, rows)]

    @lazy
    def faults(self) -> list[str]:
        """For each row, where its potential is not finite or has a gain; or else nothing."""
        terms = self.exact_terms
        may_gain = any(
            term.coefficient.is_complex
            or not all(term.is_in(*pair) for pair in term.targets.items())
            for term in terms
        )
        x = np.ravel(make_grid(self.shapes.x.cuts, 6).x) if may_gain else np.zeros(0)
        faults = hidden_gains(self.problem, self.rows)
        each = 1 + x.size * len(self.problem.entries)
        count = len(self._sampled_times(np.arange(1)))
        for rows in in_tiles(np.arange(len(self.rows)), _SAMPLES_AT_ONCE // (count * each)):
            values, times = self._given(rows), self._sampled_times(rows)
            a = [term.coefficient.sample(values, 0.0, times) for term in terms]
            for row in rows[~np.isfinite(a).all(axis=(0, 1))]:
                faults[row] = "the potential is not finite"
            if not may_gain:
                continue
            for some in in_tiles(np.arange(count), _SAMPLES_AT_ONCE // (rows.size * each)):
                matrix = self.potential_matrix(x[:, None, None], rows, times[some])
                found = gains(matrix)
                for i in np.flatnonzero(found.any(axis=0)):
                    place = found[:, i].argmax()
                    cause = cause_of_gain(matrix[:, :, place, i])
                    faults[rows[i]] = f"{cause} at x = {x[place // some.size]:.6g}"
        return faults

    def _sampled_times(self, rows: np.ndarray) -> np.ndarray:
        """As `(times, rows)`. A row's last piece is cut where it ends, and keeps all its points."""
        if not self.is_driven:
            return np.zeros((1, rows.size))
        cuts = np.minimum(self.drive.t.cuts[:, None], self.ends[rows])
        times = cuts[:-1] + np.diff(cuts, axis=0) * gauss_rule(4)[0][:, None, None]
        return times.swapaxes(0, 1).reshape(-1, rows.size)

    @lazy
    def rough(self) -> Rough:
        """Where the potential has its jumps and kinks."""
        return rough_places([self.shapes.x])

    @lazy
    def cuts(self) -> tuple[float, ...]:
        """The places that every mesh has as nodes."""
        return with_cuts(self.first.cuts, [*self.rough, *rough_places([self.initial.survey.x])])

    def _given(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[rows] for name, column in self.values.items()}

    def _values_of(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The given values of these rows, and the strengths of their layers."""
        values = self._given(rows)
        if self.first.absorber:
            for side, strengths in zip(SIDES, self.strengths, strict=True):
                values[f"{side} strength"] = strengths[rows]
        return values


def families(problem: Problem, rows: Rows) -> Iterator[Family]:
    """Rows that differ in a value that cannot be taken out of a shape go into different ones."""

    def method(row: Configuration) -> Hashable:
        most = row.adaptive and row.adaptive.max_unknowns
        return row.cuts, row.absorber, row.degree, most, row.basis, row.frame

    form = (np.broadcast_to(factor, len(rows)) for factor in problem.coefficients(rows.values))
    for alike in groups(rows.labels((), method), *form):
        yield from _separable(problem, rows.take(alike))


def _separable(problem: Problem, rows: Rows) -> Iterator[Family]:
    used = frozenset().union(*(entry.names for entry in problem.entries.values())) - {"x", "t"}
    try:
        terms = terms_of(problem, rows.first, rows.swept(used))
    except Inseparable as mixed:
        if not (names := mixed.names - {"t"}):
            yield Family(problem, rows, ())
            return
        for alike in groups(rows.labels(names)):
            yield from _separable(problem, rows.take(alike))
    else:
        yield Family(problem, rows, terms)
