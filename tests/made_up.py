"""A stand-in for the solver `modes`: it returns made-up amplitudes of real splines."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from jaxschro.results.outcome import outcome_of
from jaxschro.results.status import FINISHED
from jaxschro.solvers.interface import Batch
from jaxschro.space.modal import ModalWaves
from jaxschro.space.space import make_space
from jaxschro.space.splines import with_smoothness
from jaxschro.space.wave import Wave, project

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
    return modes, modes.places


@dataclass(frozen=True)
class MadeUp:
    is_modal: bool = True  # if not, the same waves stand as plain splines
    rows_at_once: int = 4
    count: int = 12
    cells: int = 40

    def batches(self, problem, rows, backend, memory):
        for row in rows.values():
            self.modes(row)  # They are made before threads can race to do so.
        items, size = list(rows.items()), self.rows_at_once
        return [Batch(self, dict(items[i : i + size])) for i in range(0, len(items), size)]

    def solve(self, problem, batch, context):
        yield {key: self.outcome(row) for key, row in batch.rows.items()}

    def modes(self, row):
        return modes_on(row.cuts[0], row.cuts[-1], row.periodic, self.count, self.cells)

    def amplitudes(self, row, times):
        n = np.arange(1, self.count + 1)[:, None]
        return np.exp(1j * n**2 * (sum(row.values.values()) + np.array(times))) / n

    def outcome(self, row):
        modes, mesh = self.modes(row)
        times = tuple(sorted({0.0, *row.times, row.final_time}))
        waves = ModalWaves(modes, times, self.amplitudes(row, times))
        ramp = np.arange(1, 17) / 16
        history = {"t": ramp * row.final_time, "time_step": np.full(16, row.final_time / 16)}
        history |= dict.fromkeys(("bound", "bound_space", "bound_time"), BOUND * ramp)
        history["unknowns"] = np.full(16, self.count)
        outcome = outcome_of(
            row,
            FINISHED,
            waves=waves if self.is_modal else dict(waves),
            history=history,
            meshes=[(0.0, mesh)],
        )
        numbers = {"bound": BOUND, "bound_space": BOUND, "bound_time": 0.0, "dominant": "space"}
        return replace(outcome, numbers=outcome.numbers | numbers | {"frame": "fixed"})
