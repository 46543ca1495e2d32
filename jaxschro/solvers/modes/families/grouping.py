"""Which rows form a family, and which of them would spoil its basis for the others."""

from collections.abc import Hashable, Iterator

import numpy as np

from jaxschro.formulas.separation import Inseparable
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups
from jaxschro.solvers.modes.families.family import Family, Unsuited
from jaxschro.solvers.modes.families.terms import terms_of

_OUTLIER = 30  # times the median size of a coefficient: such rows get a basis of their own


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
    is_apart = np.array(list(map(bool, family.faults)))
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
