"""Rows that can share a basis: their potentials are sums of the same few shapes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxschro.analysis.advice import usable_tolerance
from jaxschro.backend.structs import lazy
from jaxschro.formulas.features.survey import survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import variable
from jaxschro.inputs.gains import hidden_gains
from jaxschro.inputs.low_rank import MOST_PRODUCTS, low_rank
from jaxschro.inputs.starts import InitialValues
from jaxschro.inputs.strengths import strengths_of_rows
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.layers import SIDES, layer_values
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import SAMPLES_AT_ONCE, Rows, in_tiles
from jaxschro.problem.surfaces import cause_of_gain, gains
from jaxschro.solvers.modes.families.searches import Searches
from jaxschro.solvers.modes.families.statistics import Statistics, statistics_of
from jaxschro.solvers.modes.families.terms import PotentialTerm, coefficients_of
from jaxschro.space.grid import gauss_rule, make_grid
from jaxschro.space.meshes.breakpoints import Rough, rough_places, with_cuts

_NARROW = 1 / 300  # of the domain: a shorter tame piece holds a narrow feature
_AT_SEAM = 1e-9  # of its range: a shape whose ends differ by more jumps at the seam of a ring
_FOR_MOVING = 0.02  # of the tolerance, which the misfit of a shape that moves may take


class Unsuited(Exception):
    """The rows cannot be solved in a basis of modes. Its text follows the word "since"."""


class Standing(NamedTuple):
    """The potential without the layers, in terms whose shapes do not move."""

    terms: list[PotentialTerm]
    misfit: float  # the most by which their sum differs from `g`, as a matrix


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
        return self.first.domain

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
    def searches(self) -> Searches:
        return Searches(self.rows, self.initial, self.exact_terms, self.layers)

    @lazy
    def tolerances(self) -> np.ndarray:
        return usable_tolerance(self.asked, self.initial.norms)

    @lazy
    def standing(self) -> Standing:
        """Each shape that moves is replaced by a short sum of those that stand."""
        terms, misfit = list[PotentialTerm](), 0.0
        for term in self.exact_terms:
            if not term.moves:
                terms.append(term)
                continue
            times = self.sampled_times(np.arange(len(self.rows)))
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
        return strengths_of_rows(self.initial, self.potential_entry)

    def potential_entry(
        self,
        x: np.ndarray,
        rows: np.ndarray,
        t: np.ndarray | float = 0.0,
        *,
        entry: tuple[int, int],
    ) -> np.ndarray:
        """An entry of `g` without the layers. The last axis of `x` and `t` stands for the rows."""
        values = self.rows.values_at(rows)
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
        times = np.minimum(t[..., None], self.ends[rows])
        return coefficients_of(self.terms, self._values_of(rows), times)

    @lazy
    def statistics(self) -> Statistics:
        time_cuts = self.searches.drive.t.cuts if self.is_driven else None
        return statistics_of(self.terms, self._values_of, self.ends, time_cuts)

    @lazy
    def is_driven(self) -> bool:
        return any(term.is_driven for term in self.exact_terms)

    @lazy
    def faults(self) -> list[str]:
        """For each row, where its potential is not finite or has a gain; or else nothing."""
        terms = self.exact_terms
        may_gain = any(term.may_gain for term in terms)
        x = self._probes if may_gain else np.zeros(0)
        faults = hidden_gains(self.problem, self.rows)
        each = 1 + x.size * len(self.problem.entries)
        count = len(self.sampled_times(np.arange(1)))
        for rows in in_tiles(np.arange(len(self.rows)), SAMPLES_AT_ONCE // (count * each)):
            values, times = self.rows.values_at(rows), self.sampled_times(rows)
            a = [term.coefficient.sample(values, 0.0, times) for term in terms]
            for row in rows[~np.isfinite(a).all(axis=(0, 1))]:
                faults[row] = "the potential is not finite"
            if not may_gain:
                continue
            for some in in_tiles(np.arange(count), SAMPLES_AT_ONCE // (rows.size * each)):
                matrix = self.potential_matrix(x[:, None, None], rows, times[some])
                found = gains(matrix)
                for i in np.flatnonzero(found.any(axis=0)):
                    place = found[:, i].argmax()
                    cause = cause_of_gain(matrix[:, :, place, i])
                    faults[rows[i]] = f"{cause} at x = {x[place // some.size]:.6g}"
        return faults

    @property
    def _probes(self) -> np.ndarray:
        """The places at which the matrix is tried for a gain or a loss."""
        return np.ravel(make_grid(self.searches.shapes.x.cuts, 6).x)

    @lazy
    def is_conservative(self) -> bool:
        """Whether the matrix seems Hermitian. The bound charges whatever is not."""
        if self._absorbs.any() or len(self.surfaces) == 1:
            return not self._absorbs.any()
        x = self._probes[:, None]
        # A matrix has neither a gain nor a loss if its negative has no gain either.
        tiles = in_tiles(np.arange(len(self.rows)), SAMPLES_AT_ONCE // x.size)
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
            cuts = self.searches.shapes.x.cuts
            samples = np.array([term.shape.sample({}, cuts) for term in felt])
            if (abs(samples[:, -1] - samples[:, 0]) > _AT_SEAM * np.ptp(samples, axis=1)).any():
                return True
        return self._absorbs[terms].any() or any(
            axis.jumps.size or axis.kinks.size or np.diff(axis.cuts).min() < shortest
            for axis in found
        )

    def sampled_times(self, rows: np.ndarray) -> np.ndarray:
        """As `(times, rows)`. A row's last piece is cut where it ends, and keeps all its points."""
        if not self.is_driven:
            return np.zeros((1, rows.size))
        cuts = np.minimum(self.searches.drive.t.cuts[:, None], self.ends[rows])
        times = cuts[:-1] + np.diff(cuts, axis=0) * gauss_rule(4)[0][:, None, None]
        return times.swapaxes(0, 1).reshape(-1, rows.size)

    @lazy
    def rough(self) -> Rough:
        """Where the potential has its jumps and kinks."""
        return rough_places([self.searches.shapes.x])

    @lazy
    def cuts(self) -> tuple[float, ...]:
        """The places that every mesh has as nodes."""
        return with_cuts(self.first.cuts, [*self.rough, *rough_places([self.initial.survey.x])])

    def _values_of(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The given values of these rows, and the strengths of their layers."""
        values = self.rows.values_at(rows)
        if self.first.absorber:
            for side, strengths in zip(SIDES, self.strengths, strict=True):
                values[f"{side} strength"] = strengths[rows]
        return values
