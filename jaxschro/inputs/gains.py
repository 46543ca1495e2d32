"""Finds a gain that lies between the samples of a potential that absorbs elsewhere.

Where the potential has a gain an error can grow, so no bound holds.
"""

from functools import lru_cache, reduce
from itertools import combinations, product

import numpy as np

from jaxschro.coordinates import COORDINATES, Domain, point_text, with_last_axis
from jaxschro.formulas.features.lowering import Unsearchable, real_trees
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.places import place_where
from jaxschro.formulas.features.survey import merged, rectangle_of
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import Node, apply, variable
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups
from jaxschro.problem.surfaces import cause_of_gain, gains
from jaxschro.space.probes import probes_on

_HARMLESS = 1e-6  # A smaller gain multiplies an error by less than 1 plus this, in the whole run.
# Enclosures of terms that cancel never decide. Samples then do, which crowd where there is doubt.
_MOST_PIECES = 20_000
_MOST_SAMPLES = 200_000  # of a row's couplings; more would cost more than the search
_ROUNDING = 1e-14  # of a coupling, by which two ways to write it may differ
SINGLE_GAIN = "the potential has a positive imaginary part"
_MARGIN = "harmless gain"  # the name of that rate in a condition


def hidden_gains(problem: Problem, rows: Rows) -> list[str]:
    """For each row, what gains and where; or else nothing."""
    # Only a loss can hide a gain from the samples, and a coupling's gain needs two to hide it.
    diagonal = (problem.entries[j, j] for j in range(problem.surfaces))
    conditions = [_condition((entry,), 1) for entry in diagonal if entry.is_complex]
    if len(conditions) > 1 and not _has_conjugate_couplings(problem, rows):
        conditions.append(_condition(tuple(problem.entries.values()), problem.surfaces))
    if not conditions:
        return [""] * len(rows)

    def gain(row: Configuration) -> str:
        return next(filter(None, (_gain_of(problem, row, each) for each in conditions)), "")

    names = {*problem.definitions.form}.union(*(condition.names for condition in conditions))
    labels = rows.labels(names & rows.values.keys(), lambda row: (row.all_cuts, row.final_time))
    return rows.each(gain, labels).tolist()


def _has_conjugate_couplings(problem: Problem, rows: Rows) -> bool:
    """Enclosures cannot show that, but samples on tame pieces can. The rows share a domain."""
    values, domain, end = rows.values, rows.first.domain, float(rows.final_times.max())
    for i, j in combinations(range(problem.surfaces), 2):
        pair = problem.entries[i, j], problem.entries[j, i]
        of_upper, of_lower = (survey_each(entry, values, domain, end) for entry in pair)
        seen = merged([*of_upper, *of_lower])
        probes, t = probes_on(seen.tame, 4), probes_on(seen.t.cuts, 4).x
        if probes.size * t.size > _MOST_SAMPLES:
            return False
        for alike in groups(rows.labels((pair[0].names | pair[1].names) & values.keys())):
            row = rows[alike[0]]
            upper, lower = (entry.sample(row.values, with_last_axis(probes.x), t) for entry in pair)
            if not abs(upper - lower.conj()).max() <= _ROUNDING * abs(upper).max():
                return False
    return True


def _gain_of(problem: Problem, row: Configuration, condition: Formula) -> str:
    margin = _HARMLESS / (row.final_time * float(problem.coefficients(row.values)[1]))
    values = {**row.values, _MARGIN: margin}
    used = tuple((name, values[name]) for name in sorted(condition.names - COORDINATES))
    if (place := _place(condition, used, row.domain, row.final_time)) is None:
        return ""
    samples = [
        entry.sample(row.values, tuple(place[:-1]), place[-1]) for entry in problem.entries.values()
    ]
    matrix = np.reshape(samples, (problem.surfaces,) * 2)
    if not gains(matrix[..., None, None]).any():  # It was only rounding.
        return ""
    cause = cause_of_gain(matrix) if problem.is_coupled else SINGLE_GAIN
    return f"{cause} at {point_text(place[:-1])}"


@lru_cache(maxsize=256)
def _place(
    condition: Formula, values: tuple[tuple[str, float], ...], domain: Domain, end: float
) -> np.ndarray | None:
    rectangle = rectangle_of(domain, end)
    try:
        found = place_where(condition.tree(dict(values)), rectangle, _MOST_PIECES)
    except Unsearchable:  # The survey fails too, so the row is not assured.
        return None
    return found[0] if found and found[1] else None


@lru_cache(maxsize=16)
def _condition(entries: tuple[Formula, ...], count: int) -> Formula:
    """There is a gain where the elimination of the matrix of losses meets a negative pivot."""
    matrix = dict(zip(product(range(count), repeat=2), entries, strict=True))
    trees = {place: entry.tree({}) for place, entry in matrix.items()}
    losses = {(i, j): (trees[i, j] - apply("conj", trees[j, i])) * 0.5j for i, j in trees}
    for i, j in trees:
        if i == j:
            losses[i, i] = variable(_MARGIN) - _imaginary_part(trees[i, i])
        elif trees[i, j].digest == trees[j, i].digest:  # An enclosure of V - V is not zero.
            losses[i, j] = -_imaginary_part(trees[i, j])
    is_negative = []
    for k in range(count):
        is_negative.append(apply("less", pivot := apply("real", losses[k, k]), 0))
        for i, j in product(range(k + 1, count), repeat=2):
            losses[i, j] -= losses[i, k] * losses[k, j] / pivot
    return Formula(reduce(lambda a, b: apply("either", a, b), is_negative))


def _imaginary_part(tree: Node) -> Node:
    """Without the names that only the real part uses, so that a sweep of those is searched once."""
    try:
        return real_trees(tree)[1]
    except Unsearchable:
        return apply("imag", tree)
