"""Regions, observables and overlaps of all rows. Rows with one mesh and one weight go together."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.analysis.integrals import Weight, expectation, moments, overlap
from jaxschro.columns import MEANS
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import as_node
from jaxschro.inputs.row_data import RowData
from jaxschro.notices import Code, Notice
from jaxschro.problem import checks
from jaxschro.problem.problem import Problem
from jaxschro.results.answers import Observed
from jaxschro.results.description import Description
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Ending, Status
from jaxschro.space.bundle import Bundle, bundles_of, joined
from jaxschro.space.grid import make_grid

_QUADRATURE_SHARE = 0.002  # of a solution's relative error, at which the quadrature aims
_FINEST, _COARSEST = 1e-13, 1e-8  # of those aims; the last also serves where there is no bound
_MOST_JOINED = 4_000_000  # coefficients in one bundle, which bounds the memory

_Rows = Mapping[int, Outcome]  # those that have waves, by their place in the sweep


class _Group(NamedTuple):
    """Saved waves, of one row or of many, that are integrated with the same weight."""

    bundle: Bundle
    members: list[tuple[int, slice]]  # in the bundle's order: a row, and some of its saved times
    t: float  # the first of those times

    def spread(self, of_row: Callable[[int], float]) -> np.ndarray:
        """A number for each row, repeated for each of its waves."""
        counts = [times.stop - times.start for _, times in self.members]
        return np.repeat([of_row(row) for row, _ in self.members], counts)

    def store(self, values: np.ndarray, series: Mapping[int, dict], name: str) -> None:
        start = 0
        for row, times in self.members:
            own = series[row].setdefault(name, np.empty(series[row]["t"].size, values.dtype))
            own[times], start = values[start:][: len(own[times])], start + len(own[times])


def observe(
    problem: Problem,
    outcomes: Sequence[Outcome | None],
    description: Description,
    observables: Mapping[str, Formula],
    overlaps: Mapping[str, Formula],
) -> list[Observed]:
    """A bar is NaN unless the run is assured, and so is what it is taken with."""
    formulas = {**observables, **overlaps}
    rows = {i: row for i, row in enumerate(outcomes) if formulas and row and row.waves}
    series = {i: {"t": np.array(row.times)} for i, row in rows.items()}
    data = {i: RowData(problem, row.configuration) for i, row in rows.items()}
    warnings: dict[int, dict[str, Notice]] = defaultdict(dict)  # the first about each formula
    for name, formula in formulas.items():
        for group in _groups(rows, data, formula):
            weight, has_bar, remark = _weight(data[group.members[0][0]], name, formula, group.t)
            bounds = group.spread(lambda i: rows[i].assured_bound)
            size = np.linalg.norm(group.bundle.size(weight.tame) * np.ptp(weight.tame) ** 0.5) or 1
            aim = np.fmin(_QUADRATURE_SHARE * np.fmin.reduce(bounds) / size, _COARSEST)
            take = expectation if name in observables else overlap
            values, bars = take(group.bundle, weight, bounds, max(aim, _FINEST))
            group.store(values, series, name)
            group.store(bars if has_bar else bars * np.nan, series, f"{name}_bound")
            if remark is None and not np.isfinite(bars[np.isfinite(bounds)]).all():
                remark = Notice(
                    Code.BAR, f"{name} has none, since it is not bounded on the domain."
                )
            if remark is not None:
                for i, _ in group.members:
                    warnings[i].setdefault(name, remark)
    _add_means(problem, rows, data, series)
    return [
        Observed(masses, series.get(i, {}), tuple(warnings[i].values()))
        for i, masses in enumerate(region_masses(outcomes, description))
    ]


def region_masses(
    outcomes: Sequence[Outcome | None], description: Description
) -> list[dict[str, float]]:
    """At the final time, of the rows that reached it."""
    masses: list[dict[str, float]] = [{} for _ in outcomes]
    finished = {i: row for i, row in enumerate(outcomes) if row and row.status == Status.OK}
    for name, ends in description.regions.items():
        alike: dict[tuple, list[tuple[int, Bundle]]] = defaultdict(list)
        for i, row in finished.items():
            arcs = row.arcs(*(checks.number(end, row.configuration.values) for end in ends))
            ((_, bundle),) = bundles_of(row.waves, row.times[-1:])
            alike[bundle.kind, tuple(arcs)].append((i, bundle))
        for (_, arcs), members in alike.items():
            bundle = joined([bundle for _, bundle in members])
            wave, total = bundle.splines, np.zeros(len(members))
            for arc in arcs:
                nodes = np.unique(np.clip(wave.nodes, *(np.array(arc) - wave.frame.position)))
                if nodes.size > 1:
                    total += bundle.quadratic(make_grid(nodes, wave.degree + 1), [1.0])[0].real
            for (i, _), mass in zip(members, total.tolist(), strict=True):
                masses[i][name] = mass
    return masses


def _groups(rows: _Rows, data: Mapping[int, RowData], formula: Formula) -> Iterator[_Group]:
    alike: dict[Hashable, list[tuple[int, slice, Bundle]]] = defaultdict(list)
    is_driven = "t" in formula.names
    for i, row in rows.items():
        meaning, times, start = data[i].meaning_of(formula), row.times, 0
        for some in [[t] for t in times] if is_driven else [times]:
            for count, bundle in bundles_of(row.waves, some):
                key = meaning, bundle.kind, is_driven and some[0]
                alike[key].append((i, slice(start, start := start + count), bundle))
    for members in alike.values():
        size = max(1, _MOST_JOINED // max(bundle.storage for _, _, bundle in members))
        for first in range(0, len(members), size):
            places, times, bundles = zip(*members[first : first + size], strict=True)
            t = rows[places[0]].times[times[0].start]
            yield _Group(joined(bundles), list(zip(places, times, strict=True)), t)


def _weight(
    data: RowData, name: str, formula: Formula, t: float
) -> tuple[Weight, bool, Notice | None]:
    """The formula at a time, whether it can have a bar, and what users should know about it."""
    values = data.configuration.values | {"t": t}
    try:
        fixed = data.with_eigenstates(formula, t)
    except Ending as ending:
        unknown = Weight(Formula(as_node(np.nan)), values, np.array(data.configuration.cuts))
        return unknown, False, Notice(Code.OVERLAP, f"{name} {ending}.")
    found = data.survey(fixed.formula, data.configuration.values)
    # With t still a name, its rounding is seen too.
    weight = Weight(
        formula if "t" in formula.names else fixed.formula, values, found.x.cuts, fixed.error
    )
    if doubt := fixed.doubt or found.unseen:
        return weight, False, Notice(Code.BAR, f"{name} has none: {doubt}.")
    return weight, True, next(iter(found.notices), None)


def _add_means(
    problem: Problem, rows: _Rows, data: Mapping[int, RowData], series: Mapping[int, dict]
) -> None:
    """The bound says nothing of derivatives, so the mean momentum and energy have no bars."""
    potential = problem.data["potential"]
    for group in _groups(rows, data, potential):
        first = data[group.members[0][0]]
        values = first.configuration.values
        weight = Weight(potential, values | {"t": group.t}, first.survey(potential, values).x.cuts)
        wavenumber, square, energy = moments(group.bundle, weight)
        hbar = group.spread(lambda i: float(problem.action(rows[i].configuration.values)))
        alpha = group.spread(lambda i: rows[i].numbers["alpha"])
        means = hbar * wavenumber, hbar * alpha * square + energy
        for name, mean in zip(MEANS, means, strict=True):
            group.store(mean, series, name)
            group.store(mean * np.nan, series, f"{name}_bound")
