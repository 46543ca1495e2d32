"""The solver by splitting on a Fourier grid: how it cuts rows into batches."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups, in_tiles
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import Ending
from jaxschro.solvers.fourier.costs import bytes_of_a_row
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.kernel.splittings import order_of, splitting_for
from jaxschro.solvers.fourier.schedule import Schedule
from jaxschro.solvers.fourier.start import StartRequest, guessed_shapes
from jaxschro.solvers.interface import Batch, Context

_MOST_ROWS, _MOST_ROWS_COMPILED = 256, 4096  # in a batch; other workers can take the others
_MANY_ROWS = 16  # beyond which it is worth a look whether their waves will fit in memory


@dataclass(frozen=True)
class Fourier:
    memory: float = np.inf

    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> list[Batch]:
        """Rows in different decades of α seldom share a grid, so other workers may take them."""

        def method(row: Configuration) -> Hashable:
            return row.to_tolerance, order_of(row), len(row.saved_times)

        single = {name for entry in problem.entries.values() for name in entry.single_names}
        alphas = np.asarray(problem.coefficients(rows.values)[0])
        on_host, solver = backend in ("auto", "host"), replace(self, memory=memory)
        batches, decades = [], np.floor(np.log10(alphas / alphas.min()))
        for alike in groups(rows.labels(single, method), decades):
            for places in in_tiles(alike, _MOST_ROWS if on_host else _MOST_ROWS_COMPILED):
                joint = rows.take(places)
                batch = Batch(
                    solver,
                    joint,
                    "host" if on_host else backend,
                    may_compile=backend == "auto",
                    width=places.size,
                    memory=int(min(memory, _least_memory(problem, joint))),
                    wave_size=_fewest_points(problem, joint) if len(rows) > _MANY_ROWS else 0,
                    joint=joint,
                )
                batches.append(batch)
        return batches

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Block]:
        """If the data of some row are faulty, the rows are halved until that one stands alone."""
        rows, waiting = batch.joint or batch.rows, set(batch.keys)
        if waiting.isdisjoint(rows.keys):
            return
        try:
            schedule = Schedule(BatchData(problem, rows), batch.backend, context, self.memory)
            for block in schedule.blocks(rows.is_among(waiting)):
                waiting -= set(block.keys)
                yield block
        except Ending as ending:
            if len(rows) == 1:
                yield block_of(rows, ending)
                return
            left = replace(batch, rows=batch.rows.take(batch.rows.is_among(waiting)))
            for half in np.array_split(np.arange(len(rows)), 2):
                yield from self.solve(problem, replace(left, joint=rows.take(half)), context)


def _least_memory(problem: Problem, rows: Rows) -> float:
    """The bytes of the largest row, if the grids are given. Zero stands for what is not known."""
    row = max(rows.settings, key=lambda settings: settings.cells)
    if row.to_tolerance or problem.dimensions == 1:
        return 0
    splitting = splitting_for(order_of(row), problem.surfaces)
    return bytes_of_a_row(problem, splitting, row.cells, len(row.saved_times))


def _fewest_points(problem: Problem, rows: Rows) -> int:
    """About the points with which a row on a box starts. Zero leaves it to the row's cells."""
    if problem.dimensions > 1 and rows.first.to_tolerance:
        with suppress(Ending):
            data = BatchData(problem, rows.take([0]))
            ((first, initial),) = data.domains
            request = StartRequest(initial, data.tolerances, data.least_shapes)
            points = np.maximum(guessed_shapes(request, first), request.shapes).prod()
            # A row that needs too many stops, and leaves no wave.
            return int(points) * problem.surfaces if points <= data.most_points[0] else 0
    return 0
