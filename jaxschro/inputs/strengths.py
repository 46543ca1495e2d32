"""The strengths of the absorbing layers for many rows at once, on any number of surfaces."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxschro.coordinates import Positions, mesh_of, with_last_axis
from jaxschro.inputs.absorber import edges_of, layer_strengths, strengths_for_energies
from jaxschro.inputs.row_data import FINE_POINTS, RowData
from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.rows import SAMPLES_AT_ONCE, in_tiles
from jaxschro.space.grid import Grid, make_grid
from jaxschro.space.probes import probes_on

_FACE_POINTS = 17  # along each axis, at which the potential is sampled where a layer begins
_ROWS_AT_ONCE = 128  # whose spectra are held together


def strengths_of_rows(start: InitialValues, g: Callable[..., np.ndarray]) -> np.ndarray:
    """As `(sides, rows)`. `g(x, rows, entry=(i, j))` is the potential at the start."""
    if start.problem.dimensions > 1:
        size = probes_on(start.survey.tame, 4).size
        tiles = in_tiles(np.arange(len(start.rows)), SAMPLES_AT_ONCE // size)
        return np.hstack([_on_box(start, g, rows) for rows in tiles])
    # A row alone may choose the next strength, and a reference run must have the same one.
    is_alone = len(start.rows) == 1 or any(row.reference is True for row in start.rows.settings)
    if is_alone and len(start.surfaces) == 1:
        alone = (RowData.of(start.problem.surface(0), row) for row in start.rows)
        return np.array([[layer.strength for layer in data.layers] for data in alone]).T
    grid = make_grid(start.survey.x.cuts, FINE_POINTS)  # as for a row alone
    at_once = min(_ROWS_AT_ONCE, SAMPLES_AT_ONCE // grid.x.size)
    tiles = in_tiles(np.arange(len(start.rows)), at_once)
    return np.hstack([_on_line(start, g, grid, rows) for rows in tiles])


def _on_box(start: InitialValues, g: Callable[..., np.ndarray], rows: np.ndarray) -> np.ndarray:
    """They suit the wave's mean energy, at the lowest potential along each layer's edge."""
    probes, row = probes_on(start.survey.tame, 4), start.rows.first
    alphas, samples = start.rows.alphas[:, rows], start.sample(probes.x, rows)

    def potentials(x: Positions) -> np.ndarray:
        entries = ((j, j) for j in range(len(start.surfaces)))
        return np.array([g(with_last_axis(x), rows, entry=entry).real for entry in entries])

    energies = abs(samples) ** 2 * potentials(probes.x)
    for alpha, (nudge, beside) in zip(alphas, start.nudged(probes.x, rows), strict=True):
        energies += alpha * abs((samples - beside) / nudge) ** 2
    masses = probes.integral((abs(samples) ** 2).sum(axis=0)) + 1e-300
    energies, floors = probes.integral(np.nan_to_num(energies).sum(axis=0)) / masses, []
    for axis, span in enumerate(row.spans):
        for edge in edges_of(span):
            lines = [np.linspace(a, b, _FACE_POINTS) for a, b in row.ends]
            lines[axis] = np.array([edge])
            floors.append(np.nanmin(potentials(mesh_of(lines)).reshape(-1, rows.size), axis=0))
    return strengths_for_energies(row, alphas, start.rows.final_times[rows], energies - floors)


def _on_line(
    start: InitialValues, g: Callable[..., np.ndarray], grid: Grid, rows: np.ndarray
) -> np.ndarray:
    """They suit the fastest wave: a row's largest initial value, lifted to any surface."""
    largest = start.given_norms[:, rows].argmax(axis=0)
    surfaces = range(len(start.surfaces))
    alphas = np.take(start.problem.coefficients(start.rows.values)[0], rows)

    def initial(x: np.ndarray, places: np.ndarray) -> np.ndarray:
        return start.sample(x, rows[places])[largest[places], :, np.arange(places.size)].T

    def lowered(j: int, x: np.ndarray) -> np.ndarray:
        """A coupling pushes the adiabatic surfaces apart, which may speed the wave up."""
        couplings = (abs(g(x, rows, entry=(j, i))) for i in surfaces if i != j)
        return g(x, rows, entry=(j, j)) - sum(couplings)

    potentials = [partial(g, rows=rows, entry=(j, j)) for j in surfaces]
    if len(surfaces) > 1:
        potentials += [partial(lowered, j) for j in surfaces]
    row, ends = start.rows.first, start.rows.final_times[rows]
    strengths = [
        layer_strengths(row, alphas, ends, initial=initial, g=potential, grid=grid)
        for potential in potentials
    ]
    return np.max(strengths, axis=0)
