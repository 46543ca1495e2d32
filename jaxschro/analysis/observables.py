"""The populations, observables and overlaps of a block, at all of its saved times."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from jaxschro.analysis.aliasing import aliasing
from jaxschro.analysis.groups import Group, Integral, integrals_of
from jaxschro.analysis.of_momentum import momentum_integrals
from jaxschro.columns import means
from jaxschro.coordinates import as_positions
from jaxschro.formulas.formula import Formula, OfMomentum
from jaxschro.formulas.tree import as_node
from jaxschro.notices import Code, Concerns, Notice, by_row
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows
from jaxschro.results.block import Block
from jaxschro.results.description import Description
from jaxschro.results.observed import Observed
from jaxschro.results.status import Ending
from jaxschro.waves.interface import Waves, Weight


def observe(
    problem: Problem,
    block: Block,
    description: Description,
    observables: Mapping[str, Sequence[Formula]],
    overlaps: Mapping[str, Sequence[Formula]],
) -> Observed:
    """The series over the saved times, with their bars and the warnings about them.

    An observable or an overlap has a formula for each surface. A bar is NaN unless both the run
    and that formula are assured.
    """
    formulas = {**observables, **overlaps}
    rows, bounds = block.rows, block.assured_bounds
    if not (block.waves and (formulas or problem.is_coupled)):
        return Observed({}, {}, [()] * len(rows))
    series = {"t": block.times}
    concerns: list[Concerns] = []
    parts = [block.waves.on_surface(surface) for surface in range(problem.surfaces)]
    if problem.is_coupled:
        *populations, energies = block.waves.populations(problem, rows, bounds)
        for name, values, bars in zip(description.populations, *populations, strict=True):
            series |= {name: values, f"{name}_bound": bars}
    for name, of_surfaces in formulas.items():
        is_observable = name in observables
        integrate = partial(_with_bars, name=name, is_observable=is_observable)
        terms = [
            momentum_integrals(name, formula, rows, waves, bounds)
            if isinstance(formula, OfMomentum)
            else integrals_of(formula, problem.surface(j), rows, waves, bounds, integrate=integrate)
            for j, (formula, waves) in enumerate(zip(of_surfaces, parts, strict=True))
        ]
        values = np.array([term.values.real if is_observable else term.values for term in terms])
        bars = np.array([term.bars for term in terms])
        series |= {name: values.sum(axis=0), f"{name}_bound": bars.sum(axis=0)}
        if is_observable:
            for surface, label in enumerate(description.by_surface(name)):
                series |= {label: values[surface], f"{label}_bound": bars[surface]}
        remarks = {place: notice for term in terms[::-1] for place, notice in term.remarks.items()}
        concerns.append([([place], notice) for place, notice in remarks.items()])
    if formulas:
        if not problem.is_coupled:
            energies = _potential_energies(problem, rows, block.waves, bounds)
        series |= _means(block, np.sum([waves.moments() for waves in parts], axis=0), energies)
    concerns.append(aliasing(problem, block, series, description.spectra))
    return Observed({}, series, by_row(len(rows), *concerns))


def _with_bars(group: Group, formula: Formula, *, name: str, is_observable: bool) -> Integral:
    weight, has_bar, remark = _weight(group, name, formula)
    integrate = group.waves.expectations if is_observable else group.waves.overlaps
    values, bars = integrate(weight, group.bounds)
    if remark is None and not np.isfinite(bars[np.isfinite(group.bounds)]).all():
        cause = "not bounded on the domain"
        if group.data.problem.dimensions > 1:
            cause += ", or too narrow"
        remark = Notice(Code.BAR, f"{name} has none, since it is {cause}.")
    return Integral(values, bars if has_bar else bars * np.nan, remark)


def _weight(group: Group, name: str, formula: Formula) -> tuple[Weight, bool, Notice | None]:
    """The formula at a time, whether it can have a bar, and what users should know about it."""
    data, row = group.data, group.data.configuration
    values = row.values | {"t": group.t}
    try:
        fixed = data.with_eigenstates(formula, group.t)
    except Ending as ending:
        cuts = as_positions(list(map(np.array, row.all_cuts)))
        unknown = Weight(Formula(as_node(np.nan)), values, cuts)
        return unknown, False, Notice(Code.OVERLAP, f"{name} {ending}.")
    found = data.survey(fixed.formula, row.values)
    weight = Weight(fixed.timed or fixed.formula, values, found.tame, fixed.error, found.narrowest)
    if doubt := fixed.doubt or found.unseen:
        return weight, False, Notice(Code.BAR, f"{name} has none: {doubt}.")
    return weight, True, next(iter(found.notices), None)


def _potential_energies(
    problem: Problem, rows: Rows, waves: Waves, bounds: np.ndarray
) -> np.ndarray:
    potential = problem.entries[0, 0]
    if (energies := waves.potential_energies_at_once(potential, rows)) is not None:
        return energies
    found = integrals_of(potential, problem, rows, waves, bounds, integrate=_potential_energy)
    return found.values.real


def _potential_energy(group: Group, potential: Formula) -> Integral:
    values = group.data.configuration.values
    tame = group.data.survey(potential, values).tame
    energies = group.waves.potential_energies(Weight(potential, values | {"t": group.t}, tame))
    return Integral(energies, energies * np.nan)


def _means(block: Block, moments: np.ndarray, energies: np.ndarray) -> dict[str, np.ndarray]:
    """The bound says nothing of derivatives, so the mean momentum and energy have no bars."""
    mass = moments[0]
    wavenumbers, squares = np.split(moments[1:], 2)
    hbar, alphas = block.rows.hbar[:, None], block.rows.alphas[..., None]
    totals = [*hbar * wavenumbers, (hbar * alphas * squares).sum(axis=0) + energies]
    series: dict[str, np.ndarray] = {}
    for name, total in zip(means(len(alphas)), totals, strict=True):
        series |= {name: total / mass, f"{name}_bound": np.broadcast_to(np.nan, mass.shape)}
    return series
