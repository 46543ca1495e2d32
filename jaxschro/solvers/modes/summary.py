"""From an attempt to the outcomes of the rows that passed."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.analysis import advice
from jaxschro.analysis.free import saved_errors
from jaxschro.backend.arrays import real_times
from jaxschro.formulas.features.survey import merged
from jaxschro.inputs.leak import escape_energies, outermost
from jaxschro.notices import Notice
from jaxschro.results.outcome import Outcome, Outcomes, outcome_of
from jaxschro.results.status import FINISHED
from jaxschro.scheme.record import ABSORBED
from jaxschro.solvers.modes.attempt import Attempt
from jaxschro.solvers.modes.basis import Basis
from jaxschro.solvers.modes.evolution.driven import stages_for
from jaxschro.solvers.modes.evolution.evolved import HISTORY, deviations, saved_times
from jaxschro.space.ends import unknowns_of
from jaxschro.space.modal import ModalWaves

_LEAST_YIELD = 1e-10  # of the mass


def outcomes_of(attempt: Attempt, backend: str) -> Outcomes:
    """The arithmetic is done for all rows at once, and the loop only hands it out."""
    places = np.flatnonzero(attempt.passed)
    if not places.size:
        return {}
    basis, evolved, family = attempt.basis, attempt.evolved, attempt.basis.family
    rows, keys, nodes = attempt.rows[places], list(family.rows), np.unique(basis.operator.nodes)
    first, last = (np.stack([evolved.amplitudes[i][:, end] for i in places], 1) for end in (0, -1))
    columns = _columns(attempt, places, first, last)
    history = _history(attempt, places, columns["mean_unknowns"])
    listed = {name: column.tolist() for name, column in columns.items()}
    norms, unbound = np.linalg.norm(first, axis=0).tolist(), _unbound(basis, rows, last)
    at_the_end = (np.abs(real_times(basis.near_walls, last)) ** 2).sum(axis=0)
    at_walls, outcomes = np.maximum(evolved.wall_mass[places], at_the_end), {}
    owners = basis.owners if family.problem.is_coupled else None
    # A weak pulse lifts little, and all of that may still be on its way.
    least_unbound = _LEAST_YIELD if family.problem.is_coupled else advice.LEAST_UNBOUND
    for i, (place, row) in enumerate(zip(places.tolist(), rows.tolist(), strict=True)):
        configuration = family.configurations[row]
        numbers = {name: own[i] for name, own in listed.items()}
        doubt = next(filter(None, (starts.doubt(row) for starts in family.starts)), None)
        waves = ModalWaves(
            basis.splines, saved_times(basis, row), evolved.amplitudes[place], owners
        )
        contact = advice.Contact(attempt.start.at_walls[place], at_walls[i])
        surveys = {name: merged(found) for name, found in family.findings[row].items()}
        warnings = [
            *advice.data_warnings(surveys, doubt),
            *advice.result_warnings(family.problem, configuration, numbers, norms[i], contact),
            *advice.unabsorbed_warning(unbound[i], norms[i], numbers, least_unbound),
            *_table_warning(basis, row, last[:, i], numbers["bound"]),
        ]
        if family.tolerances[row] < family.asked[row]:
            warnings.append(advice.tolerance_warning(family.tolerances[row], norms[i]))
        outcome = outcome_of(
            configuration,
            FINISHED,
            waves=waves,
            history={name: series[i] for name, series in history.items()},
            meshes=[(0.0, nodes)],
            backend=backend,
        )
        outcomes[keys[row]] = _with_errors(outcome.adding(numbers, warnings), basis, row)
    return outcomes


def _columns(
    attempt: Attempt, places: np.ndarray, first: np.ndarray, last: np.ndarray
) -> dict[str, np.ndarray]:
    basis, evolved, family = attempt.basis, attempt.evolved, attempt.basis.family
    rows, row, cells = attempt.rows[places], family.first, basis.operator.cells.size
    bound, in_time = np.asarray(attempt.ledger.bound)[places], attempt.owed_to_panels[places]
    unknowns = unknowns_of(basis.operator.nodes.size - 1, row.degree, row.periodic)
    masses = [(abs(c) ** 2).sum(axis=0) for c in (first, last)]
    energies = _energies(basis, rows, 0.0, first), _energies(basis, rows, np.inf, last)
    floor = min(operator.floor for operator in basis.operators)
    scale = abs(energies[0]) + (basis.energies - floor) @ abs(first) ** 2
    columns = {
        "basis": "modes",
        "modes": basis.count,
        "frame": "fixed",
        "order": 2 * stages_for(family.tolerances.min()) if family.is_driven else 0,
        "cells": cells,
        "steps": evolved.panels[places],
        "energy_shift": basis.shift,
        "bound": bound,
        "bound_space": bound - in_time,
        "bound_time": in_time,
        "dominant": np.where(2 * in_time > bound, "time", "space"),
        "mass_drift": abs(masses[1] - masses[0]) / np.where(masses[0], masses[0], 1),
        "energy_drift": abs(energies[1] - energies[0]) / np.where(scale, scale, 1),
        "mean_unknowns": float(unknowns),
        "total_dofs": (unknowns * family.ends[rows]).astype(int) + 1,
        "mesh_changes": 0,
        "time_reached": family.ends[rows],
    }
    if row.absorber:
        columns |= {"unabsorbed": masses[1], "absorber_leak": evolved.leak[places]}
        for name, absorbed in zip(ABSORBED, evolved.absorbed[places].T.swapaxes(0, 1), strict=True):
            columns[name] = absorbed.sum(axis=0)
            if family.problem.is_coupled:
                columns |= {f"{name}_{surface}": own for surface, own in enumerate(absorbed)}
    return {name: np.broadcast_to(column, rows.shape) for name, column in columns.items()}


def _energies(basis: Basis, rows: np.ndarray, t: float, c: np.ndarray) -> np.ndarray:
    strays, phases = deviations(basis, rows, np.array(t))
    of_terms = ((c.conj() * real_times(basis.matrices, c)).sum(axis=1) * strays).real
    densities = abs(c) ** 2
    return basis.energies @ densities + of_terms.sum(0) + (basis.shift + phases) * densities.sum(0)


def _history(attempt: Attempt, places: np.ndarray, unknowns: np.ndarray) -> dict[str, np.ndarray]:
    """As `(rows, times)`. What is known only for the whole run counts from its start."""
    evolved, ends = attempt.evolved, attempt.basis.family.ends[attempt.rows[places], None]
    bound, in_time = np.asarray(attempt.ledger.bound)[places, None], attempt.owed_to_panels
    growing = attempt.ledger.charged(Charge.TRUNCATION) + attempt.ledger.charged(Charge.MODES)
    growing = (growing + evolved.misfit + in_time)[places, None]
    bounds = bound - growing * (1 - evolved.growth[places])
    share = in_time[places, None] / np.where(bound, bound, 1)
    return {
        "t": ends * np.arange(1, HISTORY + 1) / HISTORY,
        "time_step": np.repeat(ends / evolved.panels[places, None], HISTORY, axis=1),
        "unknowns": np.repeat(unknowns[:, None], HISTORY, axis=1),
        "bound": bounds,
        "bound_space": bounds * (1 - share),
        "bound_time": bounds * share,
    }


def _unbound(basis: Basis, rows: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The mass whose energy takes it from the wave's front to a layer, on its own surface."""
    family, unbound = basis.family, np.zeros(rows.size)
    if not family.first.absorber:
        return unbound
    strays, phases = deviations(basis, rows, np.array(np.inf))
    potentials, which = np.unique(strays.real, axis=1, return_inverse=True)
    for j, own in enumerate(basis.on):
        c, places = last[own], np.arange(len(basis.vectors)) - family.first.degree // 2
        x = np.take(basis.operator.nodes, places, mode="clip")  # about where each spline stands
        squares = np.abs(real_times(basis.vectors[:, own], c)) ** 2
        fronts = outermost(x, squares * np.gradient(x)[:, None])
        g = partial(family.own_potential, rows=rows, t=family.ends[rows], entry=(j, j))
        thresholds = escape_energies(family.first, g, fronts) - phases
        blocks, diagonal = basis.matrices[:, own][..., own], basis.energies[own] + basis.shift
        for number, a in enumerate(potentials.T):
            energies, states = np.linalg.eigh(np.diag(diagonal) + np.tensordot(a, blocks, 1))
            alike = np.ravel(which) == number
            masses = np.abs(real_times(states.T, c[:, alike])) ** 2
            unbound[alike] += (masses * (energies[:, None] > thresholds[alike])).sum(axis=0)
    return unbound


def _table_warning(basis: Basis, row: int, c: np.ndarray, bound: float) -> Iterator[Notice]:
    problem, space = basis.family.problem, basis.operator.space
    for entry, formula in problem.entries.items():
        if any(not table.cubic for table in formula.details("table")):
            own, configuration = basis.on[entry[1]], basis.family.configurations[row]
            samples = space.basis.evaluate(real_times(basis.vectors[:, own], c[own, None])[:, 0])
            yield from advice.table_warning(
                problem, configuration, space.grid, samples, bound, entry
            )


def _with_errors(outcome: Outcome, basis: Basis, row: int) -> Outcome:
    """Against an exact solution, at the saved times."""
    if not (errors := saved_errors(basis.family.data[0][row], outcome.waves)):
        return outcome
    outcome.history["error"] = np.full(HISTORY, errors["error"])  # type: ignore[index]
    return outcome.adding(errors)
