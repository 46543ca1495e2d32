"""The solver by splitting: it starts the rows of a batch, and leads them from grid to grid."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np

from jaxschro.backend.kernels import USAGE
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups, in_tiles
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import FINISHED, Ending, Status, stop
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.march import ROUGH_ADVICE, March
from jaxschro.solvers.fourier.progress import Progress
from jaxschro.solvers.fourier.splittings import Splitting, splitting_for
from jaxschro.solvers.fourier.start import started
from jaxschro.solvers.fourier.summary import blocks_of
from jaxschro.solvers.interface import Batch, Context
from jaxschro.solvers.monitor import Cancelled
from jaxschro.space.fourier_grid import size_for

_MOST_ROWS, _MOST_ROWS_COMPILED = 256, 4096  # in a batch; other workers can take the others
_POINTS_ON_HOST, _POINTS_COMPILED = 2**13, 2**22  # side by side: for the cache, and to fill a card
_HELD = 200e6  # bytes of waves that wait for their turn, at most
_AIM_OF_START, _MOST_FOR_START = 0.01, 0.5  # of the tolerance
_ROUNDING_OF_START = 1e-13  # of its norm, at which a start on a given grid aims
_GROWTH = 1.1  # of a grid at least, which takes it to the next size
_SECONDS_HELD = 1.0  # for which finished rows wait for others, to share a block with them


@dataclass(frozen=True)
class Fourier:
    memory: float = np.inf

    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> list[Batch]:
        """Rows whose α is far apart never share a grid, so other workers may as well take them."""

        def method(row: Configuration) -> Hashable:
            return row.to_tolerance, order_of(problem, row), len(row.saved_times)

        single = {name for entry in problem.entries.values() for name in entry.single_names}
        alphas = np.asarray(problem.coefficients(rows.values)[0])
        on_host, solver = backend in ("auto", "host"), replace(self, memory=memory)
        return [
            Batch(
                solver,
                joint := rows.take(places),
                "host" if on_host else backend,
                may_compile=backend == "auto",
                width=places.size,
                joint=joint,
            )
            for alike in groups(rows.labels(single, method), np.log10(alphas / alphas.min()) // 1)
            for places in in_tiles(alike, _MOST_ROWS if on_host else _MOST_ROWS_COMPILED)
        ]

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Block]:
        """If the data of some row are faulty, the rows are halved until that one stands alone."""
        rows, waiting = batch.joint or batch.rows, set(batch.keys)
        if waiting.isdisjoint(rows.keys):
            return
        try:
            run = _Run(BatchData(problem, rows), batch.backend, context, self.memory)
            for block in run.blocks(rows.is_among(waiting)):
                waiting -= set(block.keys)
                yield block
        except Ending as ending:
            if len(rows) == 1:
                yield block_of(rows, ending)
                return
            left = batch.rows.take(batch.rows.is_among(waiting))
            for half in np.array_split(np.arange(len(rows)), 2):
                yield from self.solve(
                    problem, replace(batch, rows=left, joint=rows.take(half)), context
                )


def order_of(problem: Problem, row: Configuration) -> int:
    return 6 if row.order == "auto" else int(row.order)


def bytes_for_each_point(problem: Problem, splitting: Splitting, backend: str) -> float:
    """While a step is taken, in complex numbers: the factors of the stages, and a few waves."""
    surfaces, stages = problem.surfaces, len(splitting.kicks)
    matrices = stages * surfaces**2 * (8 if problem.time_dependent else 2)
    return 16.0 * (2 * stages + matrices + 16 * surfaces + 12)


class _Run:
    """The rows wait in groups by the size of their grids, and the smallest goes first."""

    def __init__(self, data: BatchData, backend: str, context: Context, memory: float) -> None:
        self.data, self.backend, self.context, self.memory = data, backend, context, memory
        self.splitting = splitting_for(
            order_of(data.problem, data.rows.first), data.problem.surfaces
        )
        self.waiting: dict[int, list[Progress]] = defaultdict(list)
        self.finished: list[Progress] = []

    def blocks(self, is_wanted: np.ndarray) -> Iterator[Block]:
        self.data.require_no_gain()
        held = 0.0
        for progress in self._first_states(is_wanted):
            self.context.monitor.check()
            if isinstance(progress, Block):
                yield progress
                continue
            yield from self._enter(progress)
            if (held := held + 2 * progress.saved.nbytes) > min(_HELD, self.memory / 4):
                held = 0
                yield from self._drain()
        yield from self._drain()

    def _first_states(self, is_wanted: np.ndarray) -> Iterator[Progress | Block]:
        """From checkpoints, or else from the initial values."""
        data, monitor = self.data, self.context.monitor
        is_new, is_given = is_wanted.copy(), not data.rows.first.to_tolerance
        for place in np.flatnonzero(is_wanted & data.rows.is_among(monitor.checkpointed())):
            if (state := monitor.resume(data.rows.keys[place])) is not None:
                is_new[place] = False
                yield replace(Progress(**state), rows=np.array([place]))
        sizes = data.rows.setting(lambda row: row.cells)
        sizes = sizes if is_given else size_for(np.maximum(sizes, 1 / data.widths))
        for place in np.flatnonzero(is_new & (sizes > data.most_points)):
            is_new[place] = False
            yield self._refused(
                place,
                f"the potential has a feature near x = {data.narrowest_place(place):.4g} that is too narrow for {data.most_points[place]:,} points. {ROUGH_ADVICE}",
            )
        aims = np.maximum(_AIM_OF_START * data.tolerances, _ROUNDING_OF_START * data.norms)
        for places, initial in data.domains:
            wanted = np.flatnonzero(is_new[places])
            for start in (
                started(initial, wanted, aims[places], sizes[places], is_given)
                if wanted.size
                else ()
            ):
                progress = Progress.at_start(data, start._replace(rows=places[start.rows]))
                is_poor = (progress.of_start > _MOST_FOR_START * data.tolerances[progress.rows]) & (
                    not is_given
                )
                for i in np.flatnonzero(is_poor):
                    row = progress.rows[i]
                    x = data.cuts[0, row] + data.lengths[row] * start.worst_place[i]
                    cause = f"the initial value is known only to {start.carried[i]:.2g}. Loosen the tolerance"
                    if start.carried[i] < progress.of_start[i] / 2:
                        cause = f"the initial value is rough near x = {x:.4g}, or needs over {data.most_points[row]:,} points. {ROUGH_ADVICE}"
                    yield self._refused(row, cause)
                if not is_poor.all():
                    yield progress.take(~is_poor) if is_poor.any() else progress

    def _refused(self, row: int, reason: str) -> Block:
        return block_of(self.data.rows.take([row]), stop(0, reason))

    def _enter(self, progress: Progress) -> Iterator[Block]:
        if self._bytes_of_row(progress) <= self.memory:
            self.waiting[progress.size].append(progress)
        else:
            yield block_of(self.data.rows.take(progress.rows), Ending(Status.OUT_OF_MEMORY))

    def _bytes_of_row(self, progress: Progress) -> float:
        each = bytes_for_each_point(self.data.problem, self.splitting, self.backend)
        return each * progress.size + 2 * progress.saved[0].nbytes

    def _drain(self) -> Iterator[Block]:
        while self.waiting:
            progress, since = Progress.joined(self.waiting.pop(min(self.waiting))), monotonic()
            left = np.argsort(progress.t, kind="stable")
            try:
                while left.size:
                    count = in_tiles(left, self._width(progress))[0].size
                    some, left = left[:count], left[count:]
                    for _ in self._marched(
                        progress if some.size == len(progress) else progress.take(some)
                    ):
                        yield from _
                        if self.finished and monotonic() > since + _SECONDS_HELD:
                            since = monotonic()
                            yield from self._finished_blocks()
            except Cancelled:
                yield from self._finished_blocks()
                raise
            yield from self._finished_blocks()

    def _width(self, progress: Progress) -> int:
        points = _POINTS_ON_HOST if self.backend == "host" else _POINTS_COMPILED
        most = min(
            points / progress.amplitudes[0].size, self.memory / 2 / self._bytes_of_row(progress)
        )
        return max(1, int(most) if self.backend == "host" else 2 ** int(np.log2(max(most, 1))))

    def _marched(self, progress: Progress) -> Iterator[list[Block]]:
        """Yields after each step, with the rows that have stopped."""
        data, monitor = self.data, self.context.monitor
        width = len(progress) if self.backend == "host" else 2 ** (len(progress) - 1).bit_length()
        if self.backend != "host":
            USAGE.planned_bytes = max(USAGE.planned_bytes, width * self._bytes_of_row(progress))
        march = March(data, self.splitting, progress, width, self.backend)
        while march.is_live.any():
            blocks: list[Block] = []
            for departed, ending in march.advance():
                if ending is FINISHED:
                    self.finished.append(departed)
                else:
                    blocks += (
                        self._grown(departed) if ending is None else self._blocks(departed, ending)
                    )
            yield blocks
            if (live := np.flatnonzero(march.is_live)).size:
                rows = march.progress.rows[live]
                done = (march.progress.t[live] / data.rows.final_times[rows]).mean()
                monitor.passing(
                    data.rows.keys[rows].tolist(),
                    done,
                    lambda i, live=live: vars(march.now(live[i : i + 1])),
                )
            monitor.check()

    def _grown(self, progress: Progress) -> Iterator[Block]:
        size = int(size_for(_GROWTH * progress.size))
        is_over = size > self.data.most_points[progress.rows]
        is_over |= progress.work + size > self.context.most_work
        for i in np.flatnonzero(is_over):
            reason = f"it needs more than max_unknowns = {self.data.most_points[progress.rows[i]]:,} points"
            yield from self._blocks(progress.take([i]), stop(progress.t[i], reason))
        if not is_over.all():
            grown = progress.on_grid(size, self.data.rows.first.periodic)
            grown.growths += 1
            yield from self._enter(grown.take(~is_over) if is_over.any() else grown)

    def _finished_blocks(self) -> Iterator[Block]:
        if self.finished:
            progress, self.finished = Progress.joined(self.finished), []
            yield from self._blocks(progress, FINISHED)

    def _blocks(self, progress: Progress, ending: Ending) -> Iterator[Block]:
        if ending.status == Status.FAILED:
            return iter([block_of(self.data.rows.take(progress.rows), ending)])
        return blocks_of(self.data, progress, ending, self.splitting.order, self.backend)
