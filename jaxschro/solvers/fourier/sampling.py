"""The equations of some rows of a batch, sampled on a grid."""

from dataclasses import replace

import numpy as np

from jaxschro.analysis.advice import OUTER
from jaxschro.problem.layers import POWER
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.kernel.equation import GridEquation, Layers, on_grid, with_layers
from jaxschro.space.fourier.grid import FourierGrid, outer
from jaxschro.space.fourier.line import Line


def equation_on(data: BatchData, grid: FourierGrid, rows: np.ndarray) -> GridEquation:
    values, x = data.values_of(rows[:, None]), lines_of(data, grid, rows)
    scale = data.scales[rows, None]
    layers = layers_on(data, grid, rows) if data.problem.has_absorber else None
    diagonal = data.entries[:: data.problem.surfaces + 1]
    equation = GridEquation(
        has_equal_losses=not any(entry.is_complex for entry in diagonal),
        kinetic=data.kinetic[:, rows, None],
        duration=data.rows.final_times[rows, None],
        width=data.widths[:, rows, None],
        near_walls=_near_walls(data, grid, rows),
        layers=layers,
    )
    if data.problem.time_dependent:
        return replace(equation, entries=data.entries, x=tuple(x), scale=scale, values=values)
    g = on_grid(data.entries, values, x, np.zeros(())) * scale
    if layers is not None:
        g = with_layers(g, layers.total(slice(None)))
    return replace(equation, fixed=g[0])


def lines_of(data: BatchData, grid: FourierGrid, rows: np.ndarray) -> list[np.ndarray]:
    """The places along each axis, as `(grids, rows, places)`."""
    lefts, lengths = data.ends[0][:, rows, None], data.lengths[:, rows, None]
    return [
        left + length * np.asarray(line.places)[:, None]
        for line, left, length in zip(grid.lines, lefts, lengths, strict=True)
    ]


def layers_on(data: BatchData, grid: FourierGrid, rows: np.ndarray) -> Layers:
    rates, at_edges = [], []
    strengths = data.layer_strengths[:, rows].reshape(-1, 2, rows.size, 1)
    for line, depths, strength in zip(grid.lines, _depths(data, rows), strengths, strict=True):
        inside = np.maximum(depths - _from_walls(line), 0) / np.where(depths, depths, 1)
        angles = np.stack([depths[0], 1 - depths[1]]) * line.wavenumbers
        rates.append(strength * inside**POWER)
        at_edges.append(np.exp(1j * angles) if line.periodic else np.sqrt(2) * np.sin(angles))
    return Layers(tuple(rates), tuple(at_edges))


def _depths(data: BatchData, rows: np.ndarray) -> np.ndarray:
    """The layers' widths, as parts of their axes: `(axes, 2 sides, rows, 1)`."""
    widths = data.layer_widths[:, rows].reshape(-1, 2, rows.size)
    return (widths / data.lengths[:, None, rows])[..., None]


def _near_walls(data: BatchData, grid: FourierGrid, rows: np.ndarray) -> np.ndarray:
    """1 beside the walls that have no layer, unless the problem says that they are meant."""
    axes = zip(grid.lines, _depths(data, rows), data.rows.first.spans, strict=True)
    parts = [
        ((_from_walls(line)[0] < OUTER) & (depths == 0)).any(axis=0) & (span.boundary is None)
        for line, depths, span in axes
    ]
    return np.asarray(outer(np.logical_or, parts), float)


def _from_walls(line: Line) -> np.ndarray:
    """The distances of its places, as `(grids, 2 sides, 1, places)`."""
    places = np.asarray(line.places)[:, None]
    return np.stack([places, 1 - places], axis=1)
