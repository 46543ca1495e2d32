"""Which rows form a family, and which of them would spoil its basis for the others."""

from collections.abc import Hashable, Iterator

import numpy as np

from jaxschro.formulas.separation import Inseparable
from jaxschro.inputs.gains import hidden_gains
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups, in_tiles
from jaxschro.problem.surfaces import cause_of_gain, gains
from jaxschro.solvers.modes.families.family import Family, Unsuited
from jaxschro.solvers.modes.families.terms import terms_of
from jaxschro.space.grid import make_grid

_OUTLIER = 30  # times the median size of a coefficient: such rows get a basis of their own
_SAMPLES_AT_ONCE = 1_000_000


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


def parts_of(family: Family) -> list[Family]:
    """Smaller families, if some rows would spoil the basis for the others; or else none."""
    if not family.exact_terms:
        raise Unsuited("the potential is no short sum of functions of t times functions of x")
    is_apart = np.array(list(map(bool, faults_of(family))))
    if is_apart.all():
        raise Unsuited("the potential is not finite, or could make the norm grow")
    if not is_apart.any():
        norms = family.initial.given_norms.sum(axis=0)
        is_apart = family.searches.is_unseen | ~np.isfinite(norms)
    if not is_apart.any():
        sizes = family.statistics.sizes[: len(family.standing.terms)]
        usual = np.median(sizes, axis=1, keepdims=True)
        is_apart = ((sizes > _OUTLIER * usual) & (usual > 0)).any(axis=0)
    if is_apart.all() or not is_apart.any():
        return []
    return split(family, is_apart)


def split(family: Family, is_apart: np.ndarray) -> list[Family]:
    halves = family.rows.take(~is_apart), family.rows.take(is_apart)
    return [part for rows in halves for part in families(family.problem, rows)]


def faults_of(family: Family) -> list[str]:
    """For each row, where its potential is not finite or has a gain; or else nothing."""
    terms = family.exact_terms
    may_gain = any(
        term.coefficient.is_complex or not all(term.is_in(*pair) for pair in term.targets.items())
        for term in terms
    )
    x = np.ravel(make_grid(family.searches.shapes.x.cuts, 6).x) if may_gain else np.zeros(0)
    faults = hidden_gains(family.problem, family.rows)
    each = 1 + x.size * len(family.problem.entries)
    count = len(family.sampled_times(np.arange(1)))
    for rows in in_tiles(np.arange(len(family.rows)), _SAMPLES_AT_ONCE // (count * each)):
        values, times = family.given_values(rows), family.sampled_times(rows)
        a = [term.coefficient.sample(values, 0.0, times) for term in terms]
        for row in rows[~np.isfinite(a).all(axis=(0, 1))]:
            faults[row] = "the potential is not finite"
        if not may_gain:
            continue
        for some in in_tiles(np.arange(count), _SAMPLES_AT_ONCE // (rows.size * each)):
            matrix = family.potential_matrix(x[:, None, None], rows, times[some])
            found = gains(matrix)
            for i in np.flatnonzero(found.any(axis=0)):
                place = found[:, i].argmax()
                cause = cause_of_gain(matrix[:, :, place, i])
                faults[rows[i]] = f"{cause} at x = {x[place // some.size]:.6g}"
    return faults
