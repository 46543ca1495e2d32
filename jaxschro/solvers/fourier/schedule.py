"""Leads the rows of a batch from grid to grid, until each has ended.

They wait in groups by the shape of their grids. The smallest goes first, so that a row that
outgrows its grid joins those that wait on the next.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxschro.backend.kernels import USAGE
from jaxschro.problem.rows import Places, groups, in_tiles
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import FINISHED, Ending, Status, stop
from jaxschro.solvers.fourier import costs, limits
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.kernel.splittings import order_of, splitting_for
from jaxschro.solvers.fourier.march import March
from jaxschro.solvers.fourier.progress import Progress
from jaxschro.solvers.fourier.start import StartRequest, guessed_shapes, started
from jaxschro.solvers.fourier.summary import blocks_of
from jaxschro.solvers.interface import Context, leaves_to_splines
from jaxschro.solvers.monitor import Cancelled
from jaxschro.space.fourier.grid import Shape
from jaxschro.space.fourier.line import size_for

_SUFFIX = "-fourier"  # of a checkpoint's name, since another basis may have one of the same row
_HELD = 200e6  # bytes of waves that wait for their turn, at most
_AIM_OF_START = 0.01  # of the tolerance
_ROUNDING_OF_START = 1e-13  # of its norm, at which a start on a given grid aims
_WORK_HELD = 1.0  # for which finished rows wait for others, to share a block with them


class Schedule:
    def __init__(self, data: BatchData, backend: str, context: Context, memory: float) -> None:
        self.data, self.backend, self.context, self.memory = data, backend, context, memory
        self.splitting = splitting_for(order_of(data.rows.first), data.problem.surfaces)
        self._waiting: dict[Shape, list[Progress]] = defaultdict(list)
        self._ended: list[Block] = []
        self._finished: list[Progress] = []  # on one grid, and not yet in blocks
        self._compiled: str | None = None  # the backend for compiled code, once it is known
        self._used = "host"  # the last backend
        self._waited = 0.0  # the work since `_finished` began to fill
        self._done = np.zeros(len(data.rows))  # the part of its time that each row has passed
        self._weights = np.ones(len(data.rows))  # with which those count in the tally

    def blocks(self, is_wanted: np.ndarray) -> Iterator[Block]:
        data = self.data
        self.context.tally.spend(costs.OF_A_BATCH + costs.OF_A_ROW * len(data.rows))
        data.require_no_gain()
        self._done = 1.0 - is_wanted
        held, is_new = 0.0, is_wanted.copy()
        for source in (self._resumed, self._started):
            for progress in source(is_new):
                self.context.monitor.check()
                self._enter(progress, progress.shapes[0])
                self._weights[progress.rows] = progress.size
                held += 2 * progress.saved.nbytes
                if held > min(_HELD, self.memory / 4):
                    held = 0
                    yield from self._drained()
        yield from self._drained()
        yield from self._taken()

    def _resumed(self, is_new: np.ndarray) -> Iterator[Progress]:
        """The rows that have checkpoints are then no longer new."""
        rows, monitor = self.data.rows, self.context.monitor
        is_saved = rows.is_among({name.removesuffix(_SUFFIX) for name in monitor.checkpointed()})
        for place in np.flatnonzero(is_new & is_saved):
            state = monitor.resume(rows.keys[place] + _SUFFIX)
            # Among other rows, this one may have got layers of another strength.
            if state and np.array_equal(state["strengths"], self.data.layer_strengths[:, place]):
                is_new[place] = False
                yield Progress(**state["progress"] | {"rows": np.array([place])})

    def _started(self, is_new: np.ndarray) -> Iterator[Progress]:
        data, least = self.data, self.data.least_shapes
        if leaves_to_splines(data.problem, data.rows.first) and (is_new & data.is_unseen).any():
            unseen, is_new = is_new & data.is_unseen, is_new & ~data.is_unseen
            self._refuse(unseen, stop(0, "the data cannot be seen whole"))
        is_too_fine = least.prod(axis=1, dtype=float) > data.most_points
        for row in np.flatnonzero(is_new & is_too_fine).tolist():
            is_new[row] = False
            self._refuse([row], limits.too_narrow(data, row))
        aims = np.maximum(_AIM_OF_START * data.tolerances, _ROUNDING_OF_START * data.norms)
        for places, initial in data.domains:
            if not (wanted := np.flatnonzero(is_new[places])).size:
                continue
            request = StartRequest(initial, aims[places], least[places])
            guesses = guessed_shapes(request, wanted)
            shapes = np.maximum(guesses, request.shapes)
            wanted = wanted[self._admitted(places[wanted], shapes[wanted])]
            for start in started(request, wanted, guesses, self.context.tally):
                start = start._replace(rows=places[start.rows])
                poor = dict(limits.poor_starts(data, start))
                for row, ending in poor.items():
                    self._refuse([row], ending)
                if (is_good := ~np.isin(start.rows, list(poor))).any():
                    yield Progress.at_start(data, start.take(is_good))

    def _admitted(self, rows: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Which rows may start. A grid that would be too large is refused before it is made."""
        points = shapes.prod(axis=1, dtype=float)
        is_short = self._bytes_of(points) > self.memory
        is_over = points > limits.SURELY * self.data.most_points[rows]
        for place in np.flatnonzero(is_short | is_over):
            too_large = limits.start_too_large(self.data, rows[place])
            ending = self._shortage(shapes[place]) if is_short[place] else too_large
            self._refuse(rows[[place]], ending)
        return ~(is_short | is_over)

    def _enter(self, progress: Progress, shape: np.ndarray) -> None:
        """The rows wait on a grid of this shape, if it fits."""
        if self._bytes_of(shape.prod()) > self.memory:
            self._end(progress, self._shortage(shape))
        elif (wanted := tuple(shape.tolist())) == progress.shape:
            self._waiting[wanted].append(progress)
        else:
            self._waiting[wanted].append(progress.on_grid(wanted, self.data.rings))

    def _shortage(self, shape: np.ndarray) -> Ending:
        needed = self._bytes_of(shape.prod(dtype=float))
        return limits.out_of_memory(shape.astype(int).tolist(), needed, self.memory)

    def _bytes_of(self, points: Any) -> Any:
        """The bytes that one row needs on a grid with so many points."""
        times = self.data.saved_times.shape[1]
        return costs.bytes_of_a_row(self.data.problem, self.splitting, points, times)

    def _drained(self) -> Iterator[Block]:
        while self._waiting:
            progress = Progress.joined(self._waiting.pop(min(self._waiting, key=math.prod)))
            room = max(1, self.memory / 2 / self._bytes_of(progress.size))
            width = costs.rows_at_once(progress.amplitudes[0].size, self.backend, room)
            # Rows that have come equally far have about as many steps to go.
            order = np.argsort(progress.t, kind="stable")
            try:
                for some in in_tiles(order, width):
                    yield from self._marched(progress.take(some) if order.size > 1 else progress)
            except Cancelled:
                yield from self._taken()
                raise
            yield from self._taken()

    def _marched(self, progress: Progress) -> Iterator[Block]:
        data, monitor = self.data, self.context.monitor
        march, tries = self._march(progress, self.backend), 0
        while march.is_live.any():
            for departed, ending in march.advance():
                if ending is None:
                    self._grow(departed)
                elif ending is FINISHED:
                    self._finished.append(departed)
                else:
                    self._end(departed, ending)
            rows = march.progress.rows
            done = march.progress.t / data.rows.final_times[rows]
            self._done[rows] = done
            self.context.tally.reached(self._done @ self._weights / self._weights.sum())
            self._waited = self._waited + march.work if self._finished else 0
            if self._waited > _WORK_HELD:
                yield from self._taken()
            if (live := np.flatnonzero(march.is_live)).size:
                keys = data.rows.keys[rows[live]].tolist()
                monitor.passing(keys, done[live].mean(), partial(_checkpoint, march, live), _SUFFIX)
                tries += 1
                if backend := self._faster_backend(march, tries):
                    march = self._march(march.now(live), backend)
            monitor.check()

    def _march(self, progress: Progress, backend: str) -> March:
        march = March(self.data, self.splitting, progress, backend, self.context.tally)
        if backend != "host":
            self._used, times = backend, progress.saved.shape[1]
            each = costs.bytes_of_a_step(self.data.problem, self.splitting, progress.size, times)
            USAGE.planned_bytes = max(USAGE.planned_bytes, len(march.progress) * each)
        return march

    def _faster_backend(self, march: March, tries: int) -> str | None:
        """JAX is asked for its device only once a card would pay."""
        if march.stepper.backend != "host" or self.context.compiled is None:
            return None
        stages, progress = len(self.splitting.drifts), march.progress
        # The short steps of a pulse say little of the time after it.
        at_its_pace = progress.steps * (self.data.rows.final_times[progress.rows] / progress.t - 1)
        left = np.fmin(march.steps_left, at_its_pace).max()
        work = progress.amplitudes.size, stages * tries, stages * left
        on_cpu = self._compiled == "sequential"
        if not costs.compiling_pays(self.data.problem, *work, on_cpu=on_cpu):
            return None
        if self._compiled is None:
            self._compiled = self.context.compiled()
            self.backend = self.backend if self._compiled == "sequential" else self._compiled
            return self._faster_backend(march, tries)
        return self._compiled

    def _grow(self, progress: Progress) -> None:
        shapes = np.where(progress.is_crowded, size_for(progress.shapes + 1), progress.shapes)
        sizes = shapes.prod(axis=1)
        is_over = sizes > self.data.most_points[progress.rows]
        is_over |= progress.work + sizes > self.context.most_work
        for place in np.flatnonzero(is_over).tolist():
            alone = progress.take([place])
            self._end(alone, limits.too_large(self.data, alone))
        for alike in groups(is_over, *shapes.T):
            if not is_over[alike[0]]:
                part = progress if alike.size == len(progress) else progress.take(alike)
                self._enter(part, shapes[alike[0]])

    def _end(self, progress: Progress, ending: Ending) -> None:
        if ending.status in (Status.OK, Status.STOPPED):
            self._ended += blocks_of(self.data, progress, ending, self.splitting.order, self._used)
            self._blame(ending)
        else:
            self._refuse(progress.rows, ending)

    def _refuse(self, rows: Places, ending: Ending) -> None:
        self._ended.append(block_of(self.data.rows.take(rows), ending))
        self._blame(ending)

    def _blame(self, ending: Ending) -> None:
        if isinstance(ending, limits.RoughEnding):
            self.context.monitor.blame(ending.cause)

    def _taken(self) -> list[Block]:
        """The blocks of all rows that have ended since the last call."""
        if self._finished:
            self._end(Progress.joined(self._finished), FINISHED)
        blocks, self._ended, self._finished = self._ended, [], []
        return blocks


def _checkpoint(march: March, live: np.ndarray, place: int) -> dict[str, Any]:
    alone = march.now(live[place : place + 1])
    return {"progress": vars(alone), "strengths": march.data.layer_strengths[:, alone.rows[0]]}
