"""What is known in closed form for a constant potential: the solution, and its limit as ε → 0."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxschro.errors import InputError
from jaxschro.formulas.formula import Formula
from jaxschro.inputs.row_data import RowData
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows
from jaxschro.space.probes import probes_on
from jaxschro.space.wave import Wave
from jaxschro.waves.interface import RowWaves, Waves

_MOST_POINTS = 2**22
_EXACT_PIECES, _EXACT_POINTS = 256, 10  # for an exact solution's mass where the mesh has no cells
_RAYS = 50_001
LIMIT_NEEDS = (
    "a constant potential that is real, an amplitude and a phase that do not depend on eps, the "
    "form with eps, one dimension, and no source, absorber, ring or normalize"
)


def saved_errors(
    problem: Problem, rows: Rows, waves: Waves, *, with_exact: bool = True
) -> dict[str, np.ndarray]:
    """The largest over the saved times, where the rows have something exact to compare with."""
    exact, errors = problem.data.get("exact") if with_exact else None, list[dict[str, float]]()
    for place in range(len(rows)) if exact or rows.first.reference == "fft" else ():
        row, saved = rows[place], RowWaves(waves.part([place]))
        found = _fft_errors(problem, row, saved) if row.reference == "fft" else {}
        errors.append(found | ({"error": _exact_error(exact, row, saved)} if exact else {}))
    return {name: np.array([row[name] for row in errors]) for name in next(iter(errors), ())}


def _exact_error(exact: Formula, row: Configuration, waves: Mapping[float, Wave]) -> float:
    pieces, squares = np.linspace(row.cuts[0], row.cuts[-1], _EXACT_PIECES + 1), []
    for t, wave in waves.items():
        probes = probes_on(
            wave.places if row.box else np.union1d(wave.places, pieces), _EXACT_POINTS
        )
        squares.append(
            probes.integral(abs(wave(probes.x) - exact.sample(row.values, probes.x, t)) ** 2)
        )
    return float(np.sqrt(max(squares)))


def _fft_errors(
    problem: Problem,
    configuration: Configuration,
    waves: Mapping[float, Wave],
) -> dict[str, float]:
    """The largest L² error of `waves`, and that of their density in L¹, relative to the mass."""
    from scipy.fft import dst

    values, (a, *_, b) = configuration.values, configuration.cuts
    (alpha, scale), initial = (
        problem.coefficients(values),
        RowData.of(problem, configuration).initial,
    )
    g = scale * float(problem.data["potential"].sample(values, 0.0))
    finest = min(np.diff(wave.nodes).min() for wave in waves.values())
    finest = min(
        [
            finest,
            *(1 / abs(wave.frame.wavenumber) for wave in waves.values() if wave.frame.wavenumber),
        ]
    )
    points = 2 ** int(np.ceil(np.log2(np.clip(4 * (b - a) / finest, 4096, _MOST_POINTS // 4))))
    while True:
        x = np.linspace(a, b, points + 1)[1:-1]
        modes = dst(initial(x), 1, norm="ortho")
        if points >= _MOST_POINTS or abs(modes[points // 2 :]).max() <= 1e-11 * abs(modes).max():
            break
        points *= 2
    frequencies = alpha * (np.pi * np.arange(1, points) / (b - a)) ** 2 + g
    errors, density_errors = [], []
    for t, wave in waves.items():
        exact, computed = dst(modes * np.exp(-1j * frequencies * t), 1, norm="ortho"), wave(x)
        errors.append(np.sqrt((b - a) / points * np.sum(abs(exact - computed) ** 2)))
        density = abs(exact) ** 2
        density_errors.append(abs(density - abs(computed) ** 2).sum() / (density.sum() or 1))
    return {"error": float(max(errors)), "density_error": float(max(density_errors))}


def has_limit(problem: Problem) -> bool:
    if problem.is_coupled or problem.dimensions > 1:
        return False
    data = problem.data
    is_free = not data["potential"].names & {"x", "t"} and "source" not in data
    is_free &= problem.eps is not None and not (
        problem.normalize or problem.boundary == "periodic" or problem.total_potential.is_complex
    )
    return (
        is_free and "phase" in data and "eps" not in data["phase"].names | data["amplitude"].names
    )


def semiclassical_limit(
    problem: Problem, x: ArrayLike, t: float, values: Mapping[str, float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Density and current as ε → 0, summed over the rays `x = y + t S'(y)`.

    Needs a constant potential, no source, and an amplitude and phase free of ε. The rays ignore
    the walls. `values` replaces parameters of the problem.
    """
    if not has_limit(problem):
        raise InputError(f"the semiclassical limit needs {LIMIT_NEEDS}.")
    x, values = (
        np.asarray(x, float),
        problem.definitions.resolve(
            {
                name: value
                for name, value in (values or {}).items()
                if name in problem.definitions.given
            }
        ),
    )
    (a, *_, b), _ = problem.geometry(values)
    y, spacing = np.linspace(a, b, _RAYS, retstep=True)
    start_density = abs(problem.data["amplitude"].sample(values, y)) ** 2
    speed = np.gradient(problem.data["phase"].sample(values, y), spacing, edge_order=2)
    stretch = 1 + t * np.gradient(speed, spacing, edge_order=2)
    density, current = np.zeros((2, *x.shape))
    for branch in np.split(np.arange(_RAYS), np.flatnonzero(np.diff(stretch > 0)) + 1):
        branch = branch if stretch[branch[0]] > 0 else branch[::-1]
        arrival = y[branch] + t * speed[branch]
        reaching = np.interp(x, arrival, start_density[branch], left=0, right=0)
        term = reaching / np.maximum(np.interp(x, arrival, abs(stretch[branch])), 1e-12)
        density += term
        current += term * np.interp(x, arrival, speed[branch])
    return density, current
