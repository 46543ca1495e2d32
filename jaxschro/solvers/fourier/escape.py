"""What the absorbing layers give back, and what is still on its way to them."""

from functools import partial

import numpy as np

from jaxschro.coordinates import as_positions, with_last_axis
from jaxschro.inputs.absorber import RADIANS, Layer, rung_of
from jaxschro.inputs.leak import escape_energies, outermost, response_of, rises
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.progress import Progress
from jaxschro.solvers.fourier.sampling import layers_on
from jaxschro.space.fourier.grid import FourierGrid, fourier_grid
from jaxschro.space.fourier.line import squares

_LANCZOS_STEPS = 48  # that part a wave by its energy
_DRIVE_SAMPLES = 17  # times at which a driven potential is looked at inside the layers


def leaks(data: BatchData, progress: Progress) -> np.ndarray:
    """What a layer returns of each wave that arrived, or all that the potential turns back.

    With several axes, the potential is followed along the middle of the domain.
    """
    rows, masses = progress.rows, np.zeros(len(progress))
    row = data.rows[rows[0]]
    t = np.linspace(0, progress.t, _DRIVE_SAMPLES if data.problem.time_dependent else 1)

    def g(axis: int, surface: int, x: np.ndarray) -> np.ndarray:
        point = list(row.ends.mean(axis=1))
        point[axis] = x[..., None, None]
        return data.g(as_positions(point), rows, t, entry=(surface, surface)).real

    for axis, (span, alphas) in enumerate(zip(row.spans, data.rows.alphas[:, rows], strict=True)):
        for j in range(data.problem.surfaces):
            climbs = rises(span, partial(g, axis, j))
            for side in np.flatnonzero(span.absorber):
                layer = Layer(span.absorber[side], data.layer_strengths[2 * axis + side, rows])
                rungs, of_row = np.unique(rung_of(layer, alphas), return_inverse=True)
                returned = np.exp([response_of(2.0**rung) for rung in rungs])[of_row]
                rise = np.median(climbs[side], axis=1).max(axis=0)
                is_turned = alphas[:, None] * (RADIANS / layer.width) ** 2 < rise[:, None]
                arrived = progress.arrived[:, 2 * axis + side, j]
                masses += (arrived * np.maximum(returned, is_turned)).sum(axis=1)
    return np.sqrt(masses)


def unbound_masses(data: BatchData, progress: Progress) -> np.ndarray:
    """The mass whose energy takes it from the wave's front to a layer, on its own surface."""
    rows, grid = progress.rows, fourier_grid(progress.shape, data.rings)
    x, unbound = grid.places(data.rows[rows[0]].ends), np.zeros(len(progress))
    for j, values in enumerate(grid.values(progress.amplitudes.swapaxes(0, 1))):
        g = partial(data.g, rows=rows, t=progress.t, entry=(j, j))
        potential = grid.flat(np.moveaxis(g(with_last_axis(x)).real, -1, 0))
        if len(grid.lines) == 1:
            fronts = outermost(np.sort(x), squares(values).T[np.argsort(x)])
            thresholds = escape_energies(data.rows[rows[0]], g, fronts)
        else:  # A barrier on the way is not looked for, since a wave may go around it.
            is_inside = layers_on(data, grid, rows).total(0) > 0
            thresholds = np.where(is_inside, potential, np.inf).min(axis=1)
        energies, weights = _distribution(grid, data.kinetic[:, rows, None], potential, values)
        is_free = energies > thresholds[:, None]
        unbound += squares(values).mean(axis=1) * (weights * is_free).sum(axis=1)
    return unbound


def _distribution(
    grid: FourierGrid, factors: np.ndarray, potential: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos's recurrence gives a Gauss rule for each wave's distribution of energies."""
    kinetic = grid.kinetic(factors)
    matrix = np.zeros((len(values), _LANCZOS_STEPS, _LANCZOS_STEPS))
    values = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-300)
    previous, step = 0 * values, np.zeros(len(values))
    for n in range(_LANCZOS_STEPS):
        image = grid.values_of(grid.total(kinetic, grid.spectrum_of(values))) + potential * values
        matrix[:, n, n], matrix[:, n, n - 1] = np.vecdot(values, image).real, step
        image = image - matrix[:, n, n, None] * values - step[:, None] * previous
        step = np.linalg.norm(image, axis=1)
        previous, values = values, image / (step[:, None] + 1e-300)
    energies, states = np.linalg.eigh(np.nan_to_num(matrix))
    return energies, states[:, 0] ** 2
