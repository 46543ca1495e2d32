"""Integrates a formula with the waves of many rows, so that it is searched and sampled once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.arrays import ON_ARRAYS
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.formulas.separation import Inseparable, separate
from jaxschro.formulas.tree import Step, nodes_of
from jaxschro.inputs.meanings import meanings_of
from jaxschro.inputs.row_data import RowData
from jaxschro.notices import Notice
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups
from jaxschro.waves.interface import EVERY, Waves

_MOST_CANCELLATION = 100  # of a formula's terms; it widens the sum of their bars as much


class Group(NamedTuple):
    """Saved waves on one surface, of rows for which a formula is one function of space."""

    data: RowData  # of the first row
    waves: Waves
    bounds: np.ndarray

    @property
    def t(self) -> float:
        return self.waves.times.item(0)


class Integral(NamedTuple):
    """The integrals of a formula with each wave of a group, as `(rows, times)`."""

    values: np.ndarray
    bars: np.ndarray  # NaN where there is none
    remark: Notice | None = None


# It is linear in the formula, but for taking the formula's complex conjugate.
Integrator = Callable[[Group, Formula], Integral]


class Integrals(NamedTuple):
    """Like `Integral`, for all rows of a block."""

    values: np.ndarray
    bars: np.ndarray
    remarks: dict[int, Notice]  # the first about each row, by its place


def integrals_of(
    formula: Formula,
    problem: Problem,
    rows: Rows,
    waves: Waves,
    bounds: np.ndarray,
    *,
    integrate: Integrator,
) -> Integrals:
    """Integrates term by term where the waves gain from that, and otherwise the whole formula."""
    found = Integrals(np.empty(waves.times.shape, complex), np.empty(waves.times.shape), {})
    is_left = np.ones(len(rows), bool)
    # An eigenstate depends on x and on the potential, which its tree does not show.
    may_part = not any(map(formula.details, ("eigenstate", *ON_ARRAYS, "opaque")))
    may_part &= problem.dimensions == 1
    parted = _separated(formula, rows, np.arange(len(rows))) if may_part else iter(())
    if (first := next(parted, None)) and (outline := waves.outline()):
        for places, terms in (first, *parted):
            group = Group(RowData.of(problem, rows[places[0]]), waves.part(places), bounds[places])
            factors, errors = _coefficients(terms.coefficients, rows.take(places), group.waves)
            is_suited = _is_well_conditioned(*outline, terms.shapes, factors).all(axis=1)
            if is_suited.any() and (sums := _by_terms(group, terms, factors, errors, integrate)):
                found.values[places], found.bars[places], _ = sums
                is_left[places[is_suited]] = False
    left = np.flatnonzero(is_left)
    if not left.size:
        return found
    for alike in groups(meanings_of(formula, problem, rows.take(left))):
        data = RowData.of(problem, rows[left[alike[0]]])
        for places, times in at_equal_times(left[alike], waves, formula):
            whole = integrate(Group(data, waves.part(places, times), bounds[places]), formula)
            found.values[places, times], found.bars[places, times], remark = whole
            if remark:
                for place in places.tolist():
                    found.remarks.setdefault(place, remark)
    return found


def at_equal_times(
    places: np.ndarray, waves: Waves, formula: Formula
) -> Iterator[tuple[np.ndarray, slice]]:
    """The rows and the saved times of each set of waves for which the formula is the same."""
    if "t" not in formula.names:
        yield places, EVERY
        return
    for column, times in enumerate(waves.times[places].T):
        for alike in groups(times):
            yield places[alike], slice(column, column + 1)


class _Terms(NamedTuple):
    coefficients: list[Formula]  # of `t` and the parameters
    shapes: list[Formula]  # of `x`


def _separated(
    formula: Formula, rows: Rows, places: np.ndarray
) -> Iterator[tuple[np.ndarray, _Terms]]:
    """The rows at these places are set apart by the parameters that cannot be parted from `x`."""
    parameters = formula.names - {"x", "t"}
    swept, first = rows.swept(parameters), rows.first
    if not swept and "t" not in formula.names:
        return
    # Nothing is worked out here, so that the rounding of every operation is still seen.
    steps = [
        Step("constant", np.float64(first.values[step.detail]), (), ())
        if step.operation == "variable" and step.detail in parameters - swept
        else step
        for step in formula.steps
    ]
    try:
        found = separate(nodes_of(steps)[-1], (first.cuts[0], first.cuts[-1]))
    except Inseparable as obstacle:
        if mixed := obstacle.names - {"t"}:
            for alike in groups(rows.labels(mixed)):
                yield from _separated(formula, rows.take(alike), places[alike])
        return
    yield places, _Terms([Formula(a) for a, _ in found], [Formula(v) for _, v in found])


def _coefficients(
    formulas: list[Formula], rows: Rows, waves: Waves
) -> tuple[np.ndarray, np.ndarray]:
    """The formulas' values and their rounding errors, as `(terms, rows, times)`."""
    t = waves.times
    values = {name: column[:, None] for name, column in rows.values.items()} | {"t": t}
    errors = [np.broadcast_to(with_rounding(formula, values)[1], t.shape) for formula in formulas]
    return np.stack([formula.sample(values, 0.0, t) for formula in formulas]), np.stack(errors)


def _by_terms(
    group: Group, terms: _Terms, factors: np.ndarray, errors: np.ndarray, integrate: Integrator
) -> Integral | None:
    """The bar is the sum of the terms' bars. None if the formula must be taken as a whole."""
    parts = [integrate(group, shape) for shape in terms.shapes]
    if any(part.remark for part in parts):
        return None
    integrals, bars = np.stack([part[:2] for part in parts], axis=1)
    # Only a search of the whole formula says whether such coefficients leave it a bar.
    if not np.isnan(bars).all() and any(factor.may_overreach for factor in terms.coefficients):
        return None
    errors = errors + (len(parts) + 2) * UNIT_ROUNDOFF * abs(factors)
    bars = (abs(factors) + errors) * bars.real + errors * abs(integrals)
    return Integral((factors.conj() * integrals).sum(axis=0), bars.sum(axis=0))


def _is_well_conditioned(
    x: np.ndarray, masses: np.ndarray, shapes: list[Formula], factors: np.ndarray
) -> np.ndarray:
    """For each wave, whether the terms are finite and not far larger than their sum."""
    samples = np.stack([shape.sample({}, x) for shape in shapes])
    gram = (samples * masses) @ samples.T
    whole = (factors.conj() * np.tensordot(gram, factors, 1)).sum(axis=0).real
    apart = np.tensordot(np.sqrt(gram.diagonal()), abs(factors), 1) ** 2
    return np.isfinite(apart) & (apart <= _MOST_CANCELLATION**2 * whole)
