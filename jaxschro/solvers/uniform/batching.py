"""Cutting a sweep into batches: few shapes to compile, little padding, and bounded memory.

Work is counted in cells times steps.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from jaxschro.backend.kernels import WORK_OF_COMPILING
from jaxschro.errors import InputError
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.results.status import Ending
from jaxschro.scheme.options import block_for
from jaxschro.solvers.stepping.costs import host_is_faster
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.grid import capacity_for, points_for

_MOST_WASTE = 0.24
_LEAST_FILL = 0.9  # of the lanes and steps of a vmapped batch
_MOST_LANES = 1024
_MOST_IN_TURN = 64  # configurations that one batch runs one after the other
_WORK_PER_BATCH = 3e7  # a few seconds: the most that a crash loses of short runs
_Item = tuple[str, Configuration]


@dataclass(frozen=True)
class Batch:
    configurations: dict[str, Configuration]
    capacity: int  # cells, with padding; zero for an adaptive run
    width: int  # configurations side by side under vmap
    memory: int  # bytes, estimated
    solver: str
    may_move: bool = False  # its adaptive runs and references, from the host to compiled code

    @property
    def useful_work(self) -> int:
        return sum(map(work_of, self.configurations.values()))

    @property
    def work(self) -> int:
        if not self.capacity or self.solver == "host":
            return self.useful_work
        steps = [_padded_steps(it, self.capacity) for it in self.configurations.values()]
        return self.capacity * (sum(steps) if self.width == 1 else self.width * max(steps))

    def without(self, keys: Mapping[str, object]) -> "Batch":
        left = {key: it for key, it in self.configurations.items() if key not in keys}
        return replace(self, configurations=left)

    def halves(self) -> list["Batch"]:
        items, width = list(self.configurations.items()), max(1, self.width // 2)
        size = width if self.width > 1 else (len(items) + 1) // 2
        return [
            replace(
                self,
                configurations=dict(items[i : i + size]),
                width=width,
                memory=self.memory * width // self.width,
            )
            for i in range(0, len(items), size)
        ]


def work_of(configuration: Configuration) -> int:
    return configuration.cells * configuration.steps


def waste(batches: list[Batch]) -> float:
    return 1 - sum(batch.useful_work for batch in batches) / sum(batch.work for batch in batches)


def plan(
    problem: Problem, configurations: Mapping[str, Configuration], solver: str, memory: int
) -> list[Batch]:
    """`memory` is what one batch may use. The solver `"auto"` plans for a CPU."""
    is_auto = solver == "auto"
    solver = "sequential" if is_auto else solver
    uniform = [item for item in configurations.items() if item[1].adaptive is None]
    share = min(_WORK_PER_BATCH, sum(work_of(it) for _, it in uniform) / 32)
    by_shape = []
    for capacity, items in _shapes(problem, uniform, 0.1 if solver == "parallel" else _MOST_WASTE):
        each = _memory_of(problem, items[0][1], capacity)
        if each > memory:
            raise InputError(
                f"a configuration of {capacity:,} cells needs about {each / 1e6:,.0f} MB, but the "
                f"memory budget is {memory / 1e6:,.0f} MB. Raise the budget, or use fewer cells."
            )
        items.sort(key=lambda item: -item[1].steps)
        own = (
            "host"
            if is_auto and host_is_faster([Setup(problem, it) for _, it in items])
            else solver
        )
        if own == "parallel":
            parts = _side_by_side(items, min(_MOST_LANES, memory // each))
        else:
            parts = _in_turn(items, min(share, _WORK_PER_BATCH / 10) if own == "host" else share)
        may_move = is_auto or solver != "host"
        by_shape.append(
            [
                Batch(dict(part), capacity, width, width * each, own, may_move)
                for part, width in parts
            ]
        )
    # Each shape's first batch comes early, so that different shapes compile at the same time.
    batches = sorted((first for first, *_ in by_shape), key=lambda batch: -batch.work)
    batches += sorted((it for _, *rest in by_shape for it in rest), key=lambda batch: -batch.work)
    first = "host" if is_auto else solver
    adaptive = [
        Batch({key: it}, 0, 1, 0, first, is_auto or solver != "host")
        for key, it in configurations.items()
        if it.adaptive
    ]
    return adaptive + batches


def _shapes(
    problem: Problem, items: list[_Item], most_waste: float
) -> list[tuple[int, list[_Item]]]:
    """Merge neighbouring sizes while that costs less than compiling and wastes little overall."""
    groups: dict[tuple[tuple[int, int, str, str], int], list[_Item]] = {}
    for item in items:
        setup = Setup(problem, item[1])
        method = item[1].degree, setup.order, item[1].estimate, item[1].frame
        groups.setdefault((method, capacity_for(_size(setup), 16)), []).append(item)
    steps = {
        key: sum(_padded_steps(it, key[1]) for _, it in group) for key, group in groups.items()
    }
    room = sum(work_of(it) for _, it in items) / (1 - most_waste)
    room -= sum(capacity * count for (_, capacity), count in steps.items())
    while merges := [
        ((large[1] - small[1]) * steps[small], small, large)
        for small, large in itertools.pairwise(sorted(groups))
        if small[0] == large[0]
    ]:
        cost, small, large = min(merges)
        if cost > min(room, WORK_OF_COMPILING):
            break
        room -= cost
        groups[large] += groups.pop(small)
        steps[large] += steps.pop(small)
    return [(capacity, group) for (_, capacity), group in groups.items()]


def _size(setup: Setup) -> int:
    try:
        if setup.configuration.frame == "moving":
            return setup.configuration.cells
        return setup.cells + setup.repeats
    except Ending:  # the row will fail again when it is run, and say why
        return setup.configuration.cells


def _in_turn(items: list[_Item], share: float) -> Iterator[tuple[list[_Item], int]]:
    """A CPU's lanes are filled by time levels, so configurations need not share a call."""
    part, work = [], 0
    for item in items:
        part.append(item)
        work += work_of(item[1])
        if work >= share or len(part) == _MOST_IN_TURN or item is items[-1]:
            yield part, 1
            part, work = [], 0


def _side_by_side(items: list[_Item], most: int) -> Iterator[tuple[list[_Item], int]]:
    """Widths are powers of two, since each is a shape to compile. `items` run longest first."""
    start = 0
    while start < len(items):
        width = 1 << (most.bit_length() - 1)
        while True:
            part = items[start : start + width]
            if sum(it.steps for _, it in part) >= _LEAST_FILL * width * part[0][1].steps:
                break
            width //= 2
        yield part, width
        start += width


def _padded_steps(configuration: Configuration, capacity: int) -> int:
    return configuration.steps + -configuration.steps % block_for(capacity)


def _memory_of(problem: Problem, configuration: Configuration, capacity: int) -> int:
    """Counts the arrays of a block; the tests hold it against XLA's own figure."""
    degree, estimate = configuration.degree, configuration.estimate
    points = points_for(degree)
    arrays = {"none": 6, "paper": 16 + points, "bound": 16 + 5 * points, "all": 22 + 5 * points}[
        estimate
    ]
    if not problem.autonomous or configuration.frame != "fixed":
        arrays += 20 * points + 10 * degree
    arrays += 3 * points * ("exact" in problem.data)
    tables = 20 * (degree + 1) * points
    if configuration.order != 2:
        arrays, tables = arrays + 30 * degree * problem.time_dependent, 2 * tables
    return 8 * capacity * (2 * (block_for(capacity) + 1) * arrays + tables) + (1 << 19)
