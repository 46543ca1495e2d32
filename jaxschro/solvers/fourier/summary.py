"""From the progress of rows that have ended to their results."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxschro.analysis import advice
from jaxschro.analysis.exact import saved_errors
from jaxschro.columns import absorbed_sides
from jaxschro.coordinates import LETTERS
from jaxschro.formulas.features.survey import merged
from jaxschro.notices import Code, Concerns, Notice, by_row
from jaxschro.problem.rows import groups
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import Ending, Status
from jaxschro.solvers.fourier.control import FOR_SPLINE
from jaxschro.solvers.fourier.data import BatchData, DomainRows
from jaxschro.solvers.fourier.escape import leaks, unbound_masses
from jaxschro.solvers.fourier.kernel.equation import on_grid
from jaxschro.solvers.fourier.kernel.matrices import times
from jaxschro.solvers.fourier.progress import HISTORY, Progress
from jaxschro.solvers.fourier.sampling import lines_of
from jaxschro.solvers.fourier.start import at_walls
from jaxschro.space.fourier.grid import FourierGrid, fourier_grid
from jaxschro.space.fourier.line import squares
from jaxschro.space.fourier.series import ROUNDING_OF_A_MODE
from jaxschro.space.fourier.spline import fineness_for, spline_error
from jaxschro.space.probes import probes_on
from jaxschro.waves.fourier import FourierWaves
from jaxschro.waves.fourier_line import LineWaves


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
        given = t, saved, rows.first.ends, part.shape, data.rings, data.problem.is_coupled
        if data.problem.dimensions == 1:
            waves: FourierWaves = LineWaves(*given, fineness)
            nodes = np.linspace(rows.first.cuts[0], rows.first.cuts[-1], part.size + 1)
            error, meshes = spline_error(fineness), [(0.0, nodes)]
        else:  # These need no spline, and are summed as they stand.
            waves, error, meshes = FourierWaves(*given), ROUNDING_OF_A_MODE * sum(part.shape), []
        of_spline = error * (norms + spent)[alike]
        numbers = _columns(data, part, of_spline) | {"order": order}
        warnings = by_row(len(part), _warnings(data, part, waves, numbers, norms[alike]))
        history = _history(data, part, of_spline)
        if measured := saved_errors(data.problem, rows, waves):
            history["error"] = measured["error"][:, None] + 0 * history["t"]
        yield block_of(
            rows,
            ending,
            numbers | measured,
            waves=waves,
            meshes=meshes,
            warnings=warnings,
            history=history,
            backend=backend,
        )


def _columns(data: BatchData, progress: Progress, of_spline: np.ndarray) -> dict[str, Any]:
    bound = np.asarray(progress.ledger._replace(peak=of_spline).bound)
    in_time, start, end = progress.of_steps, progress.saved[:, 0], progress.amplitudes
    first, last = (squares(amplitudes).sum(axis=(1, 2)) for amplitudes in (start, end))
    grid = fourier_grid(progress.shape, data.rings)
    kinetic, potential = _energies(data, grid, progress.rows, start, 0 * progress.t)
    later = _energies(data, grid, progress.rows, end, progress.t)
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
    if (dimensions := data.problem.dimensions) > 1:
        for axis, size in zip(LETTERS, progress.shape, strict=False):
            columns[f"cells_{axis}"] = size
    if data.rows.first.to_tolerance:
        mean = np.where(progress.steps, progress.work / progress.steps, progress.size)
        columns |= {
            "mean_unknowns": mean,
            "total_dofs": (mean * progress.t).astype(int) + 1,
            "mesh_changes": progress.growths.astype(int),
            "time_reached": progress.t,
        }
    if data.problem.has_absorber:
        columns |= {"unabsorbed": last, "absorber_leak": leaks(data, progress)}
        by_side = progress.absorbed.clip(0).transpose(1, 2, 0)
        for name, absorbed in zip(absorbed_sides(dimensions), by_side, strict=True):
            columns[name] = absorbed.sum(axis=0)
            if data.problem.is_coupled:
                columns |= {f"{name}_{surface}": part for surface, part in enumerate(absorbed)}
    return columns


def _energies(
    data: BatchData, grid: FourierGrid, rows: np.ndarray, amplitudes: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The kinetic and the potential energy, in the units of `g`."""
    values = grid.values(amplitudes.swapaxes(0, 1))
    x = [line[0] for line in lines_of(data, grid, rows)]
    matrix = on_grid(data.entries, data.values_of(rows[:, None]), x, t[:, None])[0]
    potential = np.vecdot(values, times(matrix, values)).real.sum(axis=0)
    power = squares(amplitudes).sum(axis=1)
    mean_squares = [
        grid.marginal(n, power) @ line.wavenumbers**2 for n, line in enumerate(grid.lines)
    ]
    kinetic = (data.kinetic[:, rows] * mean_squares).sum(axis=0)
    return kinetic, potential * data.scales[rows] / grid.size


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
        ((progress.shapes * data.widths[:, rows].T < 1).any(axis=1), "cells are too wide"),
        (progress.is_hasty, "time steps are too long"),
    ):
        text = f"the bound is not assured, since the {what} for a feature of the potential. "
        text += "Take more, or give a tolerance."
        yield np.flatnonzero(is_coarse), Notice(Code.UNRESOLVED, text)
    contact = advice.Contact(at_walls(domain.initial, within), progress.near_walls)
    yield from advice.result_warnings(problem, data.rows.take(rows), numbers, norms, contact)
    if problem.has_absorber:
        least = advice.LEAST_YIELD if problem.is_coupled else advice.LEAST_UNBOUND
        yield from advice.unabsorbed_warnings(unbound_masses(data, progress), norms, numbers, least)
    for (i, j), entry in problem.entries.items():
        if all(table.cubic for table in entry.details("table")):
            continue
        for place in range(rows.size):
            wave = waves.on_surface(j).wave(place, -1)
            probes = probes_on(wave.places, 2)
            row, bound = data.rows[rows[place]], numbers["bound"][place]
            for notice in advice.table_warning(
                problem, row, probes, wave(probes.x), bound, entry=(i, j)
            ):
                yield [place], notice
    for place in np.flatnonzero(data.tolerances[rows] < data.asked[rows]).tolist():
        yield [place], advice.tolerance_warning(data.tolerances[rows[place]], norms[place])


def _data_warnings(
    data: BatchData, domain: DomainRows, rows: np.ndarray, within: np.ndarray
) -> Concerns:
    starts = domain.initial.surfaces
    for place, (row, inner) in enumerate(zip(rows.tolist(), within, strict=True)):
        surveys = [part[start.of_row[inner]] for start in starts for part in start.surveys]
        found = {"initial value": surveys, "potential": list(data.surveys[row])}
        doubt = next(filter(None, (start.doubts[inner] for start in starts)), None)
        if doubt or any(seen.unseen or seen.notices for part in found.values() for seen in part):
            whole = {name: merged(part) for name, part in found.items()}
            yield from (([place], notice) for notice in advice.data_warnings(whole, doubt))
