"""From the progress of rows that have ended to their results."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxschro.analysis import advice
from jaxschro.analysis.free import saved_errors
from jaxschro.columns import ABSORBED_SIDES
from jaxschro.formulas.features.survey import merged
from jaxschro.inputs.absorber import RADIANS, Layer, rung_of
from jaxschro.inputs.leak import escape_energies, outermost, response_of, rises
from jaxschro.notices import Code, Concerns, Notice, by_row
from jaxschro.problem.rows import groups
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import Ending, Status
from jaxschro.solvers.fourier.control import FOR_SPLINE
from jaxschro.solvers.fourier.data import BatchData, Domain
from jaxschro.solvers.fourier.kernel.equation import sampled
from jaxschro.solvers.fourier.kernel.matrices import times
from jaxschro.solvers.fourier.progress import HISTORY, Progress
from jaxschro.solvers.fourier.start import at_walls
from jaxschro.space.fourier_grid import FourierGrid, fourier_grid, spectrum_of, squares, values_of
from jaxschro.space.fourier_spline import fineness_for, spline_error
from jaxschro.space.grid import make_grid
from jaxschro.waves.fourier import FourierWaves

_LANCZOS_STEPS = 48  # that part a wave by its energy
_DRIVE_SAMPLES = 17  # times at which a driven potential is looked at inside the layers


def blocks_of(
    data: BatchData, progress: Progress, ending: Ending, order: int, backend: str
) -> Iterator[Block]:
    """Rows that did not finish come one at a time, with the wave at the time that they reached."""
    norms, spent = np.linalg.norm(progress.saved[:, 0], axis=(1, 2)), progress.ledger.spent
    errors = np.maximum(data.tolerances[progress.rows], spent)
    finenesses = fineness_for(np.nan_to_num(FOR_SPLINE * errors / norms, nan=1))
    for alike in groups(data.domain_of[progress.rows], finenesses):
        part = progress if alike.size == len(progress) else progress.take(alike)
        rows, fineness = data.rows.take(part.rows), int(finenesses[alike[0]])
        t, saved = data.saved_times[part.rows], part.saved
        if ending.status != Status.OK:
            reached = np.flatnonzero(t[0] < part.t[0])
            t = np.append(t[:, reached], part.t[:, None], axis=1)
            saved = np.append(saved[:, reached], part.amplitudes[:, None], axis=1)
        domain = rows.first.cuts[0], rows.first.cuts[-1]
        waves = FourierWaves(
            t, saved, domain, rows.first.periodic, fineness, data.problem.is_coupled
        )
        of_spline = spline_error(fineness) * (norms + spent)[alike]
        numbers = _columns(data, part, of_spline) | {"order": order}
        warnings = by_row(len(part), _warnings(data, part, waves, numbers, norms[alike]))
        history = _history(data, part, of_spline)
        if measured := saved_errors(data.problem, rows, waves):
            history["error"] = measured["error"][:, None] + 0 * history["t"]
        results: dict[str, Any] = {"warnings": warnings, "history": history, "backend": backend}
        results["meshes"] = [(0.0, np.linspace(*domain, part.size + 1))]
        yield block_of(rows, ending, numbers | measured, waves=waves, **results)


def _columns(data: BatchData, progress: Progress, of_spline: np.ndarray) -> dict[str, Any]:
    bound = np.asarray(progress.ledger._replace(peak=of_spline).bound)
    in_time, grid = progress.in_time + progress.unfollowed, _grid(data, progress)
    ends = progress.saved[:, 0], progress.amplitudes
    first, last = (squares(amplitudes).sum(axis=(1, 2)) for amplitudes in ends)
    (kinetic, potential), later = map(
        partial(_energies, data, grid, progress.rows), ends, (0 * progress.t, progress.t)
    )
    scale = kinetic + abs(potential)
    columns = {
        "basis": "fourier",
        "frame": "fixed",
        "cells": progress.size,
        "steps": progress.steps.astype(int),
        "energy_shift": 0.0,
        "bound": bound,
        "bound_space": bound - in_time,
        "bound_time": in_time,
        "dominant": np.where(2 * in_time > bound, "time", "space"),
        "mass_drift": abs(last - first) / np.where(first, first, 1),
        "energy_drift": abs(sum(later) - kinetic - potential) / np.where(scale, scale, 1),
    }
    if data.rows.first.to_tolerance:
        mean = np.where(progress.steps, progress.work / progress.steps, progress.size)
        columns |= {
            "mean_unknowns": mean,
            "total_dofs": (mean * progress.t).astype(int) + 1,
            "mesh_changes": progress.growths.astype(int),
            "time_reached": progress.t,
        }
    if data.problem.layers:
        columns |= {"unabsorbed": last, "absorber_leak": _leaks(data, progress)}
        for name, absorbed in zip(
            ABSORBED_SIDES, progress.absorbed.clip(0).transpose(1, 2, 0), strict=True
        ):
            columns[name] = absorbed.sum(axis=0)
            if data.problem.is_coupled:
                columns |= {f"{name}_{surface}": part for surface, part in enumerate(absorbed)}
    return columns


def _grid(data: BatchData, progress: Progress) -> FourierGrid:
    return fourier_grid(progress.size, data.rows.first.periodic)


def _x(data: BatchData, grid: FourierGrid, rows: np.ndarray) -> np.ndarray:
    return data.cuts[0, rows, None] + data.lengths[rows, None] * np.asarray(grid.places[0])


def _energies(
    data: BatchData, grid: FourierGrid, rows: np.ndarray, amplitudes: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The kinetic and the potential one, in the units of `g`."""
    alphas, scales = data.coefficients[:, rows]
    values = grid.values(amplitudes.swapaxes(0, 1))
    matrix = sampled(data.entries, data.values_of(rows[:, None]), _x(data, grid, rows), t[:, None])[
        0
    ]
    potential = np.vecdot(values, times(matrix, values)).real.sum(axis=0) * scales / grid.size
    return squares(amplitudes).sum(axis=1) @ grid.wavenumbers**2 * alphas / data.lengths[
        rows
    ] ** 2, potential


def _history(data: BatchData, progress: Progress, of_spline: np.ndarray) -> dict[str, np.ndarray]:
    ends = data.rows.final_times[progress.rows]
    reached = int(HISTORY * (progress.t / ends).min())
    k, sizes, bounds, in_time = progress.history[:, :reached].transpose(2, 0, 1)
    bounds = bounds + of_spline[:, None]
    return {
        "t": ends[:, None] * np.arange(1, reached + 1) / HISTORY,
        "time_step": k,
        "unknowns": sizes,
        "bound": bounds,
        "bound_space": bounds - in_time,
        "bound_time": in_time,
    }


def _leaks(data: BatchData, progress: Progress) -> np.ndarray:
    """What a layer returns of each wave that arrived, or all that the potential turns back."""
    rows, masses = progress.rows, np.zeros(len(progress))
    row, alphas = data.rows[rows[0]], data.coefficients[0, rows]
    t = np.linspace(0, progress.t, _DRIVE_SAMPLES if data.problem.time_dependent else 1)
    for j in range(data.problem.surfaces):
        g = partial(data.g, rows=rows, t=t, entry=(j, j))
        climbs = rises(row, lambda x, g=g: g(x[..., None, None]).real)  # type: ignore[misc]
        for side in np.flatnonzero(row.absorber):
            layer = Layer(row.absorber[side], data.layer_strengths[side, rows])
            rungs, of_row = np.unique(rung_of(layer, alphas), return_inverse=True)
            returned = np.exp([response_of(2.0**rung) for rung in rungs])[of_row]
            rise = np.median(climbs[side], axis=1).max(axis=0)
            is_turned = alphas[:, None] * (RADIANS / layer.width) ** 2 < rise[:, None]
            masses += (progress.arrived[:, side, j] * np.maximum(returned, is_turned)).sum(axis=1)
    return np.sqrt(masses)


def _warnings(
    data: BatchData,
    progress: Progress,
    waves: FourierWaves,
    numbers: dict[str, Any],
    norms: np.ndarray,
) -> Concerns:
    problem, rows = data.problem, progress.rows
    domain = data.domains[data.domain_of[rows[0]]]
    within = np.searchsorted(domain.places, rows)
    yield from _data_warnings(data, domain, rows, within)
    for is_coarse, what in (
        (progress.size * data.widths[rows] < 1, "cells are too wide"),
        (progress.is_hasty, "time steps are too long"),
    ):
        text = f"the bound is not assured, since the {what} for a feature of the potential. "
        text += "Take more, or give a tolerance."
        yield np.flatnonzero(is_coarse), Notice(Code.UNRESOLVED, text)
    contact = advice.Contact(at_walls(domain.initial, within), progress.near_walls)
    yield from advice.result_warnings(problem, data.rows.take(rows), numbers, norms, contact)
    if problem.layers:
        least = advice.LEAST_YIELD if problem.is_coupled else advice.LEAST_UNBOUND
        yield from advice.unabsorbed_warnings(_unbound(data, progress), norms, numbers, least)
    for (i, j), entry in problem.entries.items():
        for place in (
            range(rows.size) if any(not table.cubic for table in entry.details("table")) else ()
        ):
            wave = waves.on_surface(j).wave(place, -1)
            grid = make_grid(wave.places, 2)
            given = data.rows[rows[place]], grid, wave(grid.x), numbers["bound"][place], (i, j)
            yield from (([place], notice) for notice in advice.table_warning(problem, *given))
    for place in np.flatnonzero(data.tolerances[rows] < data.asked[rows]).tolist():
        yield [place], advice.tolerance_warning(data.tolerances[rows[place]], norms[place])


def _data_warnings(
    data: BatchData, domain: Domain, rows: np.ndarray, within: np.ndarray
) -> Concerns:
    starts = domain.initial.surfaces
    of_start = [[part[s.of_row[place]] for s in starts for part in s.surveys] for place in within]
    for place, (row, surveys) in enumerate(zip(rows.tolist(), of_start, strict=True)):
        found = {"initial value": surveys, "potential": list(data.surveys[row])}
        doubt = next(filter(None, (s.doubts[within[place]] for s in starts)), None)
        if doubt or any(seen.unseen or seen.notices for part in found.values() for seen in part):
            whole = {name: merged(part) for name, part in found.items()}
            yield from (([place], notice) for notice in advice.data_warnings(whole, doubt))


def _unbound(data: BatchData, progress: Progress) -> np.ndarray:
    """The mass whose energy takes it from the wave's front to a layer, on its own surface."""
    rows, grid, unbound = progress.rows, _grid(data, progress), np.zeros(len(progress))
    x, order = _x(data, grid, rows[:1])[0], np.argsort(grid.places[0])
    kinetic = grid.multiplier(
        (data.coefficients[0] / data.lengths**2)[rows, None] * grid.wavenumbers**2
    )
    for j, values in enumerate(np.asarray(grid.values(progress.amplitudes.swapaxes(0, 1)))):
        g = partial(data.g, rows=rows, t=progress.t, entry=(j, j))
        thresholds = escape_energies(
            data.rows[rows[0]], g, outermost(x[order], squares(values).T[order])
        )
        # Lanczos's recurrence gives a Gauss rule for the wave's distribution of energies.
        potential, masses = g(x[:, None]).real.T, squares(values).mean(axis=1)
        matrix, previous, step = (
            np.zeros((rows.size, *[_LANCZOS_STEPS] * 2)),
            0 * values,
            0 * masses,
        )
        values = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-300)
        for n in range(_LANCZOS_STEPS):
            image = values_of(kinetic(spectrum_of(values))) + potential * values
            matrix[:, n, n], matrix[:, n, n - 1] = np.vecdot(values, image).real, step
            image = image - matrix[:, n, n, None] * values - step[:, None] * previous
            step = np.linalg.norm(image, axis=1)
            previous, values = values, image / (step[:, None] + 1e-300)
        energies, states = np.linalg.eigh(np.nan_to_num(matrix))
        unbound += masses * (states[:, 0] ** 2 * (energies > thresholds[:, None])).sum(axis=1)
    return unbound
