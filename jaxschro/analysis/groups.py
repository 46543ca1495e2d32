"""Gathers the saved waves of many rows, so that a formula is searched and sampled only once."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.arrays import ON_ARRAYS
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.formulas.separation import Inseparable, separate
from jaxschro.formulas.tree import Step, nodes_of
from jaxschro.inputs.meanings import meanings_of, swept_names
from jaxschro.inputs.row_data import RowData
from jaxschro.notices import Notice
from jaxschro.results.outcome import Outcome
from jaxschro.space.bundle import Bundle, bundles_of, joined
from jaxschro.space.modal import ModalWaves

_MOST_JOINED = 4_000_000  # coefficients in one bundle, which bounds the memory
_MOST_CANCELLATION = 100  # of a formula's terms; it widens the sum of their bars as much

Rows = Mapping[int, Outcome]  # those that have waves, by their place in the sweep


class Group(NamedTuple):
    """Saved waves, of one row or of many, that are integrated together."""

    bundle: Bundle
    members: list[tuple[int, slice]]  # in the bundle's order: a row, and some of its saved times
    t: float  # the first of those times

    @property
    def first_row(self) -> int:
        return self.members[0][0]

    def spread(self, of_row: Callable[[int], float]) -> np.ndarray:
        """A number for each row, repeated for each of its waves."""
        counts = [times.stop - times.start for _, times in self.members]
        return np.repeat([of_row(row) for row, _ in self.members], counts)

    def store(self, values: np.ndarray, series: Mapping[int, dict], name: str) -> None:
        start = 0
        for row, times in self.members:
            own = series[row].setdefault(name, np.empty(series[row]["t"].size, values.dtype))
            own[times] = values[start : (start := start + times.stop - times.start)]


class Integral(NamedTuple):
    """Of a formula with each wave of a group."""

    values: np.ndarray
    bars: np.ndarray  # NaN where there is none
    remark: Notice | None = None


# It is linear in the formula, but for taking the formula's complex conjugate.
Integrator = Callable[[Group, Formula], Integral]


def groups_of(
    rows: Rows, meaning: Callable[[int], Hashable] = lambda row: None, by_time: bool = False
) -> Iterator[Group]:
    """Waves go together if they share their splines and their `meaning`, and perhaps their time."""
    alike: dict[Hashable, list[tuple[int, slice, Bundle]]] = defaultdict(list)
    times_of = {i: row.times for i, row in rows.items()}
    for i, row in rows.items():
        own, start = meaning(i), 0
        for some in [[t] for t in times_of[i]] if by_time else [times_of[i]]:
            for count, bundle in bundles_of(row.waves, some):
                key = own, bundle.kind, by_time and some[0]
                alike[key].append((i, slice(start, start := start + count), bundle))
    for members in alike.values():
        size = max(1, _MOST_JOINED // max(bundle.storage for _, _, bundle in members))
        for first in range(0, len(members), size):
            places, times, bundles = zip(*members[first : first + size], strict=True)
            t = times_of[places[0]][times[0].start]
            yield Group(joined(bundles), list(zip(places, times, strict=True)), t)


def integrals_of(
    formula: Formula, rows: Rows, data: Mapping[int, RowData], integrate: Integrator
) -> Iterator[tuple[Group, Integral]]:
    """Rows that share modes go term by term where they can.

    A row that this does not suit comes again with the whole formula, and the later result holds.
    """
    left = dict(rows)
    modal = {i: row for i, row in rows.items() if isinstance(row.waves, ModalWaves)}
    # An eigenstate depends on x and on the potential, which its tree does not show.
    if modal and not any(map(formula.details, ("eigenstate", *ON_ARRAYS, "opaque"))):
        for group, terms in _separated(formula, modal, formula.names - {"x", "t"}):
            factors, errors = _coefficients(group, terms.coefficients, rows)
            owners = group.spread(lambda i: i)
            is_poor = ~_is_well_conditioned(group.bundle, terms.shapes, factors)
            suited = np.setdiff1d(owners, owners[is_poor]).tolist()
            if suited and (integral := _by_terms(group, terms, factors, errors, integrate)):
                yield group, integral
                for i in suited:
                    del left[i]
    meanings = meanings_of(formula, {i: data[i] for i in left})
    for group in groups_of(left, meanings.__getitem__, "t" in formula.names):
        yield group, integrate(group, formula)


class _Terms(NamedTuple):
    coefficients: list[Formula]  # of `t` and the parameters
    shapes: list[Formula]  # of `x`


def _separated(
    formula: Formula, rows: Rows, parameters: frozenset[str]
) -> Iterator[tuple[Group, _Terms]]:
    """Rows are set apart by the parameters that cannot be separated from `x`."""
    values = [row.configuration.values for row in rows.values()]
    swept = swept_names(values, parameters)
    if not swept and "t" not in formula.names:
        return
    # Nothing is worked out here, so that the rounding of every operation is still seen.
    steps = [
        Step("constant", np.float64(values[0][step.detail]), (), ())
        if step.operation == "variable" and step.detail in parameters - swept
        else step
        for step in formula.steps
    ]
    cuts = [cut for row in rows.values() for cut in row.configuration.cuts]
    try:
        found = separate(nodes_of(steps)[-1], (min(cuts), max(cuts)))
    except Inseparable as obstacle:
        if mixed := sorted(obstacle.names - {"t"}):
            parts: dict[tuple, dict[int, Outcome]] = defaultdict(dict)
            for i, row in rows.items():
                parts[tuple(row.configuration.values[name] for name in mixed)][i] = row
            for part in parts.values():
                yield from _separated(formula, part, parameters)
        return
    terms = _Terms([Formula(a) for a, _ in found], [Formula(v) for _, v in found])
    for group in groups_of(rows):
        yield group, terms


def _coefficients(
    group: Group, formulas: list[Formula], rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """Their values and their rounding errors, as `(terms, waves)`."""
    names = frozenset().union(*(formula.names for formula in formulas)) - {"t"}
    values = {name: group.spread(partial(_value_of, name, rows)) for name in names}
    t = values["t"] = np.concatenate([rows[i].times for i, _ in group.members])
    errors = [np.broadcast_to(with_rounding(formula, values)[1], t.shape) for formula in formulas]
    return np.stack([formula.sample(values, 0.0, t) for formula in formulas]), np.stack(errors)


def _value_of(name: str, rows: Rows, row: int) -> float:
    return rows[row].configuration.values[name]


def _by_terms(
    group: Group, terms: _Terms, factors: np.ndarray, errors: np.ndarray, integrate: Integrator
) -> Integral | None:
    """The bar is the sum of the terms' bars. None if the formula must be taken as a whole."""
    parts = [integrate(group, shape) for shape in terms.shapes]
    if any(part.remark for part in parts):
        return None
    integrals, bars = np.stack([part[:2] for part in parts], axis=1)
    # Only a search of the whole formula says whether such coefficients leave it a bar.
    if not np.isnan(bars).all() and any(own.may_overreach for own in terms.coefficients):
        return None
    errors = errors + (len(parts) + 2) * UNIT_ROUNDOFF * abs(factors)
    bars = (abs(factors) + errors) * bars.real + errors * abs(integrals)
    return Integral((factors.conj() * integrals).sum(axis=0), bars.sum(axis=0))


def _is_well_conditioned(bundle: Bundle, shapes: list[Formula], factors: np.ndarray) -> np.ndarray:
    """For each wave, whether the terms are finite and not far larger than their sum."""
    cuts = np.unique(bundle.splines.nodes)
    middles = (cuts[1:] + cuts[:-1]) / 2
    samples = np.stack([shape.sample({}, middles) for shape in shapes])
    gram = (samples * (np.diff(cuts) * bundle.size(middles) ** 2)) @ samples.T
    whole = (factors.conj() * (gram @ factors)).sum(axis=0).real
    apart = (np.sqrt(gram.diagonal()) @ abs(factors)) ** 2
    return np.isfinite(apart) & (apart <= _MOST_CANCELLATION**2 * whole)
