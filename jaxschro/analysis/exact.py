"""Exact solutions: the one that a user gives, and the one for a constant potential."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxschro.analysis.errors import BEST_REFERENCE
from jaxschro.backend.arrays import power_of_two_from
from jaxschro.formulas.features.survey import survey
from jaxschro.formulas.formula import Formula
from jaxschro.inputs.row_data import RowData
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import FINISHED
from jaxschro.space.fourier.series import Series, interpolants
from jaxschro.space.fourier.spline import spline_error, spline_of
from jaxschro.space.probes import probes_on
from jaxschro.space.space import make_space
from jaxschro.space.wave import Wave, project
from jaxschro.waves.fourier import FourierWaves
from jaxschro.waves.interface import RowWaves, Waves
from jaxschro.waves.splines import waves_of

_MOST_POINTS = 2**22
_EXACT_PIECES, _EXACT_POINTS = 256, 10  # for an exact solution's mass where the mesh has no cells
_DEGREE = 9  # of the spline that stands for an exact solution
_FIRST_CELLS, _FEW_CELLS = 32, 2**14  # of that spline: it may always have so many
_MOST_IN_A_BOX = 2**22  # points


def saved_errors(
    problem: Problem, rows: Rows, waves: Waves, *, with_exact: bool = True
) -> dict[str, np.ndarray]:
    """The largest errors over the saved times, if the rows have something exact to compare with."""
    exact = problem.data.get("exact") if with_exact else None
    if not (exact or rows.first.reference == "fft"):
        return {}
    errors = []
    for place in range(len(rows)):
        row, saved = rows[place], RowWaves(waves.part([place]))
        found = _fft_errors(problem, row, saved) if row.reference == "fft" else {}
        if exact:
            found["error"] = _exact_error(exact, row, saved)
        errors.append(found)
    return {name: np.array([found[name] for found in errors]) for name in errors[0]}


def _exact_error(exact: Formula, row: Configuration, waves: Mapping[float, Wave]) -> float:
    pieces = np.linspace(row.cuts[0], row.cuts[-1], _EXACT_PIECES + 1)
    squares = []
    for t, wave in waves.items():
        cuts = wave.places if row.box else np.union1d(wave.places, pieces)
        probes = probes_on(cuts, _EXACT_POINTS)
        difference = wave(probes.x) - exact.sample(row.values, probes.x, t)
        squares.append(probes.integral(abs(difference) ** 2))
    return float(np.sqrt(max(squares)))


def _fft_errors(
    problem: Problem, row: Configuration, waves: Mapping[float, Wave]
) -> dict[str, float]:
    """The largest L² error of `waves`, and that of their density in L¹, relative to the mass."""
    from scipy.fft import dst

    a, b = row.ends[0]
    modes, frequencies = _free_modes(problem, row, waves)
    x, spacing = np.linspace(a, b, modes.size + 2, retstep=True)
    errors, density_errors = [], []
    for t, wave in waves.items():
        exact = dst(modes * np.exp(-1j * frequencies * t), 1, norm="ortho") / np.sqrt(spacing)
        computed, density = wave(x[1:-1]), abs(exact) ** 2
        errors.append(np.sqrt(spacing * np.sum(abs(exact - computed) ** 2)))
        density_errors.append(abs(density - abs(computed) ** 2).sum() / (density.sum() or 1))
    return {"error": float(max(errors)), "density_error": float(max(density_errors))}


def _free_modes(
    problem: Problem, row: Configuration, waves: Mapping[float, Wave]
) -> tuple[np.ndarray, np.ndarray]:
    """The initial amplitudes of orthonormal sines, and their frequencies."""
    from scipy.fft import dst

    a, b = row.ends[0]
    alpha, scale = problem.coefficients(row.values)
    g = scale * float(problem.data["potential"].sample(row.values, 0.0))
    initial = RowData.of(problem, row).initial
    fastest = max(max(1 / np.diff(w.nodes).min(), abs(w.frame.wavenumber)) for w in waves.values())
    points = power_of_two_from(np.clip(4 * (b - a) * fastest, 4096, _MOST_POINTS // 4))
    while True:
        modes = dst(initial(np.linspace(a, b, points + 1)[1:-1]), 1, norm="ortho")
        if points >= _MOST_POINTS or abs(modes[points // 2 :]).max() <= 1e-11 * abs(modes).max():
            frequencies = alpha * (np.pi * np.arange(1, points) / (b - a)) ** 2 + g
            return modes * np.sqrt((b - a) / points), frequencies
        points *= 2


def references_of(problem: Problem, block: Block) -> Iterator[tuple[np.ndarray, Block]]:
    """Far better final waves, each as a block of one row with the places of the rows it serves."""
    if block.reference:
        yield np.zeros(1, int), block.reference
        return
    rows, exact = block.rows, problem.data.get("exact")
    if not (block.waves and (exact or rows.first.reference == "fft")):
        return
    for alike in groups(rows.labels(rows.values, lambda row: row.all_cuts)):
        row, computed = rows[alike[0]], block.waves.wave(alike[0], -1)
        if exact is None:
            waves, distance = _free_solution(problem, row, computed)
        else:
            fit = _as_series if isinstance(computed, Series) else _as_spline
            waves, distance = fit(exact, row, computed)
        yield alike, block_of(rows.take(alike[:1]), FINISHED, {"bound": distance}, waves=waves)


def _free_solution(problem: Problem, row: Configuration, computed: Wave) -> tuple[Waves, float]:
    """The final wave as a sum of sines, and its error, for which its upper modes stand."""
    modes, frequencies = _free_modes(problem, row, {row.final_time: computed})
    amplitudes = np.append(0, modes * np.exp(-1j * frequencies * row.final_time))
    wave = spline_of(amplitudes, row.domain, periodic=False, fineness=2)
    distance = np.linalg.norm(modes[modes.size // 2 :]) + spline_error(4) * np.linalg.norm(modes)
    return waves_of({row.final_time: Wave(wave.nodes, wave.coefficients)}), float(distance)


def _as_spline(exact: Formula, row: Configuration, computed: Wave) -> tuple[Waves, float]:
    """The exact final wave as a spline, and that spline's error.

    It takes the frame of the computed wave, whose carrier needs no cells.
    """
    end = row.final_time
    position, wavenumber, angle = computed.frame
    left, right = computed.nodes[[0, -1]]
    cuts = survey(Formula(exact.tree({"t": end})), row.values, row.domain, end).x.cuts - position
    nodes = np.union1d(cuts.clip(left, right), [left, right])
    while True:
        if nodes.size > _FIRST_CELLS:
            space = make_space(nodes, _DEGREE, periodic=computed.periodic)
            y = np.asarray(space.grid.x)
            samples = exact.sample(row.values, y + position, end)
            coefficients = project(space, samples * np.exp(-1j * (wavenumber * y + angle)))
            wave = Wave(nodes, coefficients, computed.periodic, computed.frame)
            distance = _exact_error(exact, row, {end: wave})
            is_close = not distance > BEST_REFERENCE * np.sqrt(wave.mass())
            if is_close or nodes.size > max(_FEW_CELLS, 2 * computed.nodes.size):
                return waves_of({end: wave}), distance
        nodes = np.union1d(nodes, (nodes[1:] + nodes[:-1]) / 2)


def _as_series(exact: Formula, row: Configuration, computed: Series) -> tuple[Waves, float]:
    """The exact final wave on a Fourier grid, and that grid's error."""
    end = row.final_time
    for wave, distance in interpolants(
        lambda x: exact.sample(row.values, x, end),
        row.ends,
        row.rings,
        computed.shape,
        _MOST_IN_A_BOX,
    ):
        if distance <= BEST_REFERENCE * np.linalg.norm(wave.flat):
            break
    times, amplitudes = np.array([[end]]), wave.flat[None, None, None]
    waves = FourierWaves(times, amplitudes, row.ends, wave.shape, row.rings, is_coupled=False)
    return waves, distance
