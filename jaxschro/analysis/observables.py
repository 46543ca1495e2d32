"""Regions, observables and overlaps of all rows. Rows with one mesh and one weight go together."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from jaxschro.analysis.groups import Group, Integral, Rows, groups_of, integrals_of
from jaxschro.analysis.integrals import (
    Weight,
    expectation,
    mass_between,
    moments,
    overlap,
    potential_energy,
)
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

_QUADRATURE_SHARE = 0.002  # of a solution's relative error, at which the quadrature aims
_FINEST, _COARSEST = 1e-13, 1e-8  # of those aims; the last also serves where there is no bound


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
        take = expectation if name in observables else overlap
        integrate = partial(_with_bars, name, take, rows, data)
        for group, (values, bars, remark) in integrals_of(formula, rows, data, integrate):
            group.store(values.real if name in observables else values, series, name)
            group.store(bars, series, f"{name}_bound")
            if remark is not None:
                for i, _ in group.members:
                    warnings[i].setdefault(name, remark)
    if rows:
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
            bounds = np.array([finished[i].assured_bound for i, _ in members])
            total = sum((mass_between(bundle, arc, bounds) for arc in arcs), np.zeros(len(members)))
            for (i, _), mass in zip(members, total.tolist(), strict=True):
                masses[i][name] = mass
    return masses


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
    # With t still a name, its rounding is seen too.
    weight = Weight(
        formula if "t" in formula.names else fixed.formula, values, found.x.cuts, fixed.error
    )
    if doubt := fixed.doubt or found.unseen:
        return weight, False, Notice(Code.BAR, f"{name} has none: {doubt}.")
    return weight, True, next(iter(found.notices), None)


def _add_means(
    problem: Problem, rows: Rows, data: Mapping[int, RowData], series: Mapping[int, dict]
) -> None:
    """The bound says nothing of derivatives, so the mean momentum and energy have no bars."""

    def integrate(group: Group, potential: Formula) -> Integral:
        first = data[group.first_row]
        values = first.configuration.values
        weight = Weight(potential, values | {"t": group.t}, first.survey(potential, values).x.cuts)
        energies = potential_energy(group.bundle, weight)
        return Integral(energies, energies * np.nan)

    potentials = {i: {"t": own["t"]} for i, own in series.items()}
    for group, integral in integrals_of(problem.data["potential"], rows, data, integrate):
        group.store(integral.values.real, potentials, "energy")
    for group in groups_of(rows):
        mass, wavenumber, square = moments(group.bundle)
        energy = np.concatenate([potentials[i]["energy"][times] for i, times in group.members])
        hbar = group.spread(lambda i: float(problem.action(rows[i].configuration.values)))
        alpha = group.spread(lambda i: rows[i].numbers["alpha"])
        means = hbar * wavenumber, hbar * alpha * square + energy / mass
        for name, mean in zip(MEANS, means, strict=True):
            group.store(mean, series, name)
            group.store(mean * np.nan, series, f"{name}_bound")
