"""A stand-in for the solver `modes`: it returns made-up amplitudes of real splines."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from jaxschro.problem.rows import groups
from jaxschro.results.block import block_of
from jaxschro.results.status import FINISHED
from jaxschro.solvers.interface import Batch
from jaxschro.space.space import make_space
from jaxschro.space.splines import with_smoothness
from jaxschro.space.wave import Wave, project
from jaxschro.waves.modal import ModalWaves, ModeShapes
from jaxschro.waves.splines import SplineWaves

BOUND = 1e-6


@cache
def modes_on(left, right, periodic, count, cells):
    """Roughly sines, on a mesh with a repeated knot."""
    nodes = np.linspace(left, right, cells + 1)
    nodes = with_smoothness(nodes, 5, nodes[[cells // 3]], np.array([1]))
    space = make_space(nodes, 5, periodic=periodic)
    angle = np.pi * (space.grid.x - left) / (right - left)
    shapes = [
        np.cos(2 * ((n + 1) // 2) * angle + n % 2 * np.pi / 2)
        if periodic
        else np.sin((n + 1) * angle)
        for n in range(count)
    ]
    columns = np.stack([project(space, shape).real for shape in shapes], axis=1)
    modes = Wave(nodes, columns * (2 / (right - left)) ** 0.5, periodic)
    return ModeShapes(modes)


@dataclass(frozen=True)
class MadeUp:
    is_modal: bool = True  # if not, the same waves stand as plain splines
    rows_at_once: int = 4
    count: int = 12
    cells: int = 40

    def batches(self, problem, rows, backend, memory):
        """The modes are made here, before threads can race to do so."""
        return [
            Batch(self, rows.take(places))
            for alike in groups(rows.labels((), lambda row: (self.modes(row), row.times)))
            for places in np.split(alike, range(self.rows_at_once, alike.size, self.rows_at_once))
        ]

    def solve(self, problem, batch, context):
        yield self.block(batch.rows)

    def modes(self, row):
        return modes_on(row.cuts[0], row.cuts[-1], row.periodic, self.count, self.cells)

    def amplitudes(self, row, times):
        n = np.arange(1, self.count + 1)[:, None]
        return np.exp(1j * n**2 * (sum(row.values.values()) + np.array(times))) / n

    def block(self, rows):
        shapes, times = self.modes(rows.first), rows.setting(lambda row: row.saved_times)
        amplitudes = np.stack([self.amplitudes(row, row.saved_times) for row in rows], axis=1)
        waves = ModalWaves(times, shapes, amplitudes)
        if not self.is_modal:
            columns = np.moveaxis(np.tensordot(shapes.splines.coefficients, amplitudes, 1), -1, 0)
            waves = SplineWaves(times, [replace(shapes.splines, coefficients=c) for c in columns])
        ramp, ends = np.ones((len(rows), 1)) * np.arange(1, 17) / 16, rows.final_times[:, None]
        history = {"t": ramp * ends, "time_step": 0 * ramp + ends / 16}
        history |= dict.fromkeys(("bound", "bound_space", "bound_time"), BOUND * ramp)
        history["unknowns"] = np.full(ramp.shape, self.count)
        numbers = {"bound": BOUND, "bound_space": BOUND, "bound_time": 0.0, "dominant": "space"}
        meshes, numbers = [(0.0, shapes.splines.places)], numbers | {"frame": "fixed"}
        return block_of(rows, FINISHED, numbers, waves=waves, history=history, meshes=meshes)
