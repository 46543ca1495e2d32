"""Regions, observables and overlaps of all rows. Rows with one mesh and one weight go together."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import accumulate, product
from operator import add

import numpy as np

from jaxschro.analysis.aliasing import aliasing
from jaxschro.analysis.groups import Group, Integral, Rows, groups_of, integrals_of
from jaxschro.analysis.integrals import (
    Weight,
    expectation,
    mass_between,
    moments,
    overlap,
    potential_energy,
)
from jaxschro.analysis.momenta import momentum_masses
from jaxschro.analysis.populations import by_surface, populations_of
from jaxschro.columns import MEANS
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import as_node
from jaxschro.inputs.row_data import RowData
from jaxschro.notices import Code, Notice
from jaxschro.problem import checks
from jaxschro.problem.problem import Problem
from jaxschro.results.description import Description
from jaxschro.results.observed import Observed
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Ending, Status
from jaxschro.space.bundle import Bundle, bundles_of, joined

_QUADRATURE_SHARE = 0.002  # of a solution's relative error, at which the quadrature aims
_FINEST, _COARSEST = 1e-13, 1e-8  # of those aims; the last also serves where there is no bound
_ENDS = ("", "_bound")  # of the names of a series and of its bars


def observe(
    problem: Problem,
    outcomes: Sequence[Outcome | None],
    description: Description,
    observables: Mapping[str, Sequence[Formula]],
    overlaps: Mapping[str, Sequence[Formula]],
) -> list[Observed]:
    """A bar is NaN unless the run is assured, and so is what it is taken with.

    An observable or an overlap has a formula for each surface.
    """
    formulas = {**observables, **overlaps}
    is_wanted = formulas or problem.is_coupled
    rows = {i: row for i, row in enumerate(outcomes) if is_wanted and row and row.waves}
    series = {i: {"t": np.array(row.times)} for i, row in rows.items()}
    parts = by_surface(rows, problem.surfaces) if problem.is_coupled else [rows]
    data = [
        {i: RowData(surface, row.configuration) for i, row in rows.items()}
        for surface in map(problem.surface, range(problem.surfaces))
    ]
    energies = {}
    for i, found in (populations_of(problem, parts) if problem.is_coupled else {}).items():
        energies[i] = found.potential_energy
        for name, values, bars in zip(description.populations, *found[:2], strict=True):
            series[i] |= {name: values, f"{name}_bound": bars}
    warnings: dict[int, dict[str, Notice]] = defaultdict(dict)  # the first about each formula
    for name, each in formulas.items():
        take = expectation if name in observables else overlap
        terms = [_blank(series) for _ in parts]
        for formula, part, own, term in zip(each, parts, data, terms, strict=True):
            integrate = partial(_with_bars, name, take, part, own)
            for group, (values, bars, remark) in integrals_of(formula, part, own, integrate):
                group.store(values.real if name in observables else values, term, "")
                group.store(bars, term, "_bound")
                if remark is not None:
                    for i, _ in group.members:
                        warnings[i].setdefault(name, remark)
        labels = description.by_surface(name) if name in observables else []
        for i, end in product(rows, _ENDS):
            series[i][name + end] = reduce(add, [term[i][end] for term in terms])
        for (label, term), i, end in product(zip(labels, terms, strict=False), rows, _ENDS):
            series[i][label + end] = term[i][end]
    if formulas and rows:
        energies = energies or _potential_energies(problem, rows, data[0], series)
        _add_means(problem, parts, energies, series)
    for i, row in rows.items():
        if notice := aliasing(problem, row, series[i], description.spectra):
            warnings[i]["the spectra"] = notice
    momenta = momentum_masses(outcomes, description)
    return [
        Observed(masses, series.get(i, {}), tuple(warnings[i].values()), momenta[i])
        for i, masses in enumerate(region_masses(outcomes, description))
    ]


def region_masses(
    outcomes: Sequence[Outcome | None], description: Description
) -> list[dict[str, float]]:
    """At the final time, of the rows that reached it."""
    masses: list[dict[str, float]] = [{} for _ in outcomes]
    finished = {i: row for i, row in enumerate(outcomes) if row and row.status == Status.OK}
    is_split = description.surfaces and description.regions
    parts = by_surface(finished, description.surfaces) if is_split else [finished]
    for name, ends in description.regions.items():
        terms, labels = [_masses_in(ends, part) for part in parts], description.by_surface(name)
        for i in finished:
            own = [term[i] for term in terms]
            masses[i] |= {name: sum(own)} | dict(zip(labels, own, strict=False))
    return masses


def _masses_in(ends: Sequence[float | str], rows: Rows) -> dict[int, float]:
    alike: dict[tuple, list[tuple[int, Bundle]]] = defaultdict(list)
    for i, row in rows.items():
        arcs = row.arcs(*(checks.end(end, row.configuration.values) for end in ends))
        ((_, bundle),) = bundles_of(row.waves, row.times[-1:])
        alike[bundle.kind, tuple(arcs)].append((i, bundle))
    masses: dict[int, float] = {}
    for (_, arcs), members in alike.items():
        bundle = joined([bundle for _, bundle in members])
        bounds = np.array([rows[i].assured_bound for i, _ in members])
        total = sum((mass_between(bundle, arc, bounds) for arc in arcs), np.zeros(len(members)))
        masses.update(zip((i for i, _ in members), total.tolist(), strict=True))
    return masses


def _blank(series: Mapping[int, dict]) -> dict[int, dict[str, np.ndarray]]:
    """Series for groups to store into."""
    return {i: {"t": own["t"]} for i, own in series.items()}


def _with_bars(
    name: str,
    take: Callable[[Bundle, Weight, np.ndarray, float], tuple[np.ndarray, np.ndarray]],
    rows: Rows,
    data: Mapping[int, RowData],
    group: Group,
    formula: Formula,
) -> Integral:
    weight, has_bar, remark = _weight(data[group.first_row], name, formula, group.t)
    bounds = group.spread(lambda i: rows[i].assured_bound)
    size = np.linalg.norm(group.bundle.size(weight.tame) * np.ptp(weight.tame) ** 0.5) or 1
    aim = np.fmin(_QUADRATURE_SHARE * np.fmin.reduce(bounds) / size, _COARSEST)
    values, bars = take(group.bundle, weight, bounds, max(aim, _FINEST))
    if remark is None and not np.isfinite(bars[np.isfinite(bounds)]).all():
        remark = Notice(Code.BAR, f"{name} has none, since it is not bounded on the domain.")
    return Integral(values, bars if has_bar else bars * np.nan, remark)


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
    weight = Weight(fixed.timed or fixed.formula, values, found.x.cuts, fixed.error)
    if doubt := fixed.doubt or found.unseen:
        return weight, False, Notice(Code.BAR, f"{name} has none: {doubt}.")
    return weight, True, next(iter(found.notices), None)


def _potential_energies(
    problem: Problem, rows: Rows, data: Mapping[int, RowData], series: Mapping[int, dict]
) -> dict[int, np.ndarray]:
    def integrate(group: Group, potential: Formula) -> Integral:
        first = data[group.first_row]
        values = first.configuration.values
        weight = Weight(potential, values | {"t": group.t}, first.survey(potential, values).x.cuts)
        energies = potential_energy(group.bundle, weight)
        return Integral(energies, energies * np.nan)

    potentials = _blank(series)
    for group, integral in integrals_of(problem.entries[0, 0], rows, data, integrate):
        group.store(integral.values.real, potentials, "energy")
    return {i: own["energy"] for i, own in potentials.items()}


def _add_means(
    problem: Problem,
    parts: Sequence[Rows],
    potential_energies: Mapping[int, np.ndarray],
    series: Mapping[int, dict],
) -> None:
    """The bound says nothing of derivatives, so the mean momentum and energy have no bars."""
    rows, counts = parts[0], [own["t"].size for own in series.values()]
    starts = dict(zip(series, accumulate(counts, initial=0), strict=False))
    mass, wavenumber, square = sums = np.zeros((3, sum(counts)))
    for group in (group for part in parts for group in groups_of(part)):
        places = [
            starts[i] + k for i, times in group.members for k in range(times.start, times.stop)
        ]
        sums[:, places] += moments(group.bundle)
    hbar = np.repeat([problem.action(rows[i].configuration.values) for i in series], counts)
    alpha = np.repeat([rows[i].numbers["alpha"] for i in series], counts)
    energy = hbar * alpha * square + np.concatenate([potential_energies[i] for i in series])
    for name, total in zip(MEANS, (hbar * wavenumber, energy), strict=True):
        for label, values in ((name, total / mass), (f"{name}_bound", total * np.nan)):
            for (i, start), count in zip(starts.items(), counts, strict=True):
                series[i][label] = values[start : start + count]
