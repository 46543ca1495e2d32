"""From an attempt to the results of the rows that passed."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.analysis import advice
from jaxschro.analysis.exact import saved_errors
from jaxschro.backend.arrays import real_times
from jaxschro.formulas.features.survey import merged
from jaxschro.inputs.leak import escape_energies, outermost
from jaxschro.notices import Concerns, by_row
from jaxschro.problem.rows import groups
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import FINISHED
from jaxschro.scheme.record import ABSORBED
from jaxschro.solvers.modes.attempt import Attempt
from jaxschro.solvers.modes.basis import ModalBasis
from jaxschro.solvers.modes.evolution.driven import stages_of
from jaxschro.solvers.modes.evolution.evolved import HISTORY, deviations
from jaxschro.space.ends import unknowns_of
from jaxschro.waves.modal import ModalWaves


def blocks_of(attempt: Attempt) -> Iterator[Block]:
    """The rows that passed, in one block for each number of saved times."""
    basis, evolved, family = attempt.basis, attempt.evolved, attempt.basis.family
    passed = np.flatnonzero(attempt.passed)
    for alike in groups(family.saved_counts[attempt.rows[passed]]):
        places = passed[alike]
        rows = attempt.rows[places]
        saved, solved = slice(family.saved_counts[rows[0]]), family.rows.take(rows)
        amplitudes = evolved.amplitudes[:, places, saved]
        owners = basis.owners if family.problem.is_coupled else None
        waves = ModalWaves(family.saved_times[rows, saved], basis.shapes, amplitudes, owners)
        numbers = _columns(attempt, places, amplitudes[..., 0], amplitudes[..., -1])
        history = _history(attempt, places, numbers["mean_unknowns"])
        warnings = by_row(rows.size, _warnings(attempt, places, numbers))
        if errors := saved_errors(family.problem, solved, waves):
            history["error"] = np.repeat(errors["error"][:, None], HISTORY, axis=1)
        yield block_of(
            solved,
            FINISHED,
            numbers | errors,
            waves=waves,
            warnings=warnings,
            history=history,
            meshes=[(0.0, np.unique(basis.operator.nodes))],
            backend=attempt.backend,
        )


def _warnings(attempt: Attempt, places: np.ndarray, numbers: dict[str, np.ndarray]) -> Concerns:
    basis, evolved, family = attempt.basis, attempt.evolved, attempt.basis.family
    rows, problem = attempt.rows[places], family.problem
    first, last = (evolved.amplitudes[:, places, end] for end in (0, -1))
    norms = np.linalg.norm(first, axis=0)
    doubts = [starts.doubts[rows] for starts in family.initial.surfaces]
    is_remarked = np.isin(rows, list(family.searches.findings)) | np.array(doubts, bool).any(axis=0)
    for i in np.flatnonzero(is_remarked):
        surveys = {name: merged(found) for name, found in family.searches.findings[rows[i]].items()}
        doubt = next(filter(None, (of_surface[i] for of_surface in doubts)), None)
        yield from (([i], notice) for notice in advice.data_warnings(surveys, doubt))
    at_the_end = (np.abs(real_times(basis.near_walls, last)) ** 2).sum(axis=0)
    at_walls = np.maximum(evolved.wall_mass[places], at_the_end)
    contact = advice.Contact(attempt.start.at_walls[places], at_walls)
    yield from advice.result_warnings(problem, family.rows.take(rows), numbers, norms, contact)
    least = advice.LEAST_YIELD if problem.is_coupled else advice.LEAST_UNBOUND
    yield from advice.unabsorbed_warnings(_unbound(basis, rows, last), norms, numbers, least)
    yield from _table_warnings(basis, rows, last, numbers["bound"])
    for i in np.flatnonzero(family.tolerances[rows] < family.asked[rows]):
        yield [i], advice.tolerance_warning(family.tolerances[rows[i]], norms[i])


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
        "order": 2 * stages_of(family) if family.is_driven else 0,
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
                columns |= {f"{name}_{surface}": mass for surface, mass in enumerate(absorbed)}
    return {name: np.broadcast_to(column, rows.shape) for name, column in columns.items()}


def _energies(basis: ModalBasis, rows: np.ndarray, t: float, c: np.ndarray) -> np.ndarray:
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


def _unbound(basis: ModalBasis, rows: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The mass whose energy takes it from the wave's front to a layer, on its own surface."""
    family, unbound = basis.family, np.zeros(rows.size)
    if not family.first.absorber:
        return unbound
    strays, phases = deviations(basis, rows, np.array(np.inf))
    potentials, which = np.unique(strays.real, axis=1, return_inverse=True)
    for j, modes in enumerate(basis.on):
        c, places = last[modes], np.arange(len(basis.vectors)) - family.first.degree // 2
        x = np.take(basis.operator.nodes, places, mode="clip")  # about where each spline stands
        squares = np.abs(real_times(basis.vectors[:, modes], c)) ** 2
        fronts = outermost(x, squares * np.gradient(x)[:, None])
        g = partial(family.potential_entry, rows=rows, t=family.ends[rows], entry=(j, j))
        thresholds = escape_energies(family.first, g, fronts) - phases
        blocks, diagonal = basis.matrices[:, modes][..., modes], basis.energies[modes] + basis.shift
        for number, a in enumerate(potentials.T):
            energies, states = np.linalg.eigh(np.diag(diagonal) + np.tensordot(a, blocks, 1))
            alike = np.ravel(which) == number
            masses = np.abs(real_times(states.T, c[:, alike])) ** 2
            unbound[alike] += (masses * (energies[:, None] > thresholds[alike])).sum(axis=0)
    return unbound


def _table_warnings(
    basis: ModalBasis, rows: np.ndarray, c: np.ndarray, bounds: np.ndarray
) -> Concerns:
    family, space = basis.family, basis.operator.space
    for entry, formula in family.problem.entries.items():
        if all(table.cubic for table in formula.details("table")):
            continue
        modes = basis.on[entry[1]]
        for i, row in enumerate(rows):
            splines = real_times(basis.vectors[:, modes], c[modes, i, None])[:, 0]
            given = space.grid, space.basis.evaluate(splines), bounds[i]
            for notice in advice.table_warning(
                family.problem, family.rows[row], *given, entry=entry
            ):
                yield [i], notice
