"""Cutting a sweep into batches: few shapes to compile, little padding, and bounded memory.

Work is counted in cells times steps.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from jaxschro.backend.arrays import power_of_two_up_to
from jaxschro.backend.kernels import WORK_OF_COMPILING
from jaxschro.errors import InputError
from jaxschro.inputs.cohorts import cohorts
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups
from jaxschro.results.status import Ending
from jaxschro.scheme.advance import MOST_STEPS
from jaxschro.scheme.options import Options, block_for
from jaxschro.solvers.interface import Batch, Solver
from jaxschro.solvers.stepping.costs import host_is_faster
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.grid import capacity_for, points_for

# Of the work, in padded cells. Side by side, padded steps and rows waste some more.
_MOST_WASTE, _MOST_WASTE_SIDE_BY_SIDE = 0.24, 0.1
_LEAST_FILL = 0.9  # of the rows and steps of a vmapped batch
_MOST_SIDE_BY_SIDE = 1024  # enough to fill a card
_FEWEST_BATCHES = 32  # so that all cores stay busy to the end
_MOST_IN_TURN, _MOST_ON_HOST = 512, 64  # rows that one batch runs one after the other
_MOST_RECORDS = 2**17  # steps of all rows that are booked at once, which bounds the memory
_LEAST_WORK_PER_BATCH = 1e6  # of compiled code; it takes some ten times as long as its booking
# A few seconds: the most that a crash loses of short runs.
_WORK_PER_BATCH, _WORK_PER_HOST_BATCH = 3e7, 3e6
# A card compiles a shape in 10 to 45 seconds, and its memory's bandwidth allows 2e8 to 3e9 cells
# times steps in each. Both come from `.ci/card`.
_WORK_OF_COMPILING_FOR_A_CARD = 1e10
_BATCHES_ON_A_CARD = 2  # at once: one is prepared while the other runs
# The arrays of a block that a card's estimators hold for each quadrature point: on a static real
# potential, on an absorbing one, and on data that depend on time. `.ci/card` checks them.
_MEASURING_ON_A_CARD = {
    "none": (0, 1, 2),
    "paper": (1.5, 4, 5.5),
    "bound": (6, 11, 15),
    "all": (6, 11.5, 19),
}
_BYTES_OF_RECORDS = 2**19  # and of all else that does not grow with the mesh
_Method = tuple[int, int, str, str, tuple[tuple[int, ...], ...]]  # The last are arrays' lengths.


def padded_work(batch: Batch) -> float:
    """Returns the work of its rows, with what padding in cells, in steps and in width adds."""
    if not batch.capacity or batch.backend == "host":
        return batch.rows.work.sum()
    steps = _padded_steps(batch.rows, batch.capacity)
    return batch.capacity * (steps.sum() if batch.width == 1 else batch.width * steps.max())


def waste(batches: list[Batch]) -> float:
    return 1 - sum(batch.rows.work.sum() for batch in batches) / sum(map(padded_work, batches))


def host_beats_a_card(problem: Problem, rows: Rows) -> bool:
    """Whether the host would finish each shape before it is compiled for a card."""
    shapes = _shapes(problem, rows, on_card=False)
    return all(host_is_faster(problem, shape, than_a_card=True) for _, shape in shapes)


def batches_by_shape(
    solver: Solver, problem: Problem, rows: Rows, backend: str, memory: float
) -> list[Batch]:
    """The backend "auto" plans for a CPU."""
    compiled = "sequential" if backend == "auto" else backend
    share = min(_WORK_PER_BATCH, rows.work.sum() / _FEWEST_BATCHES)
    firsts, others = [], []
    for capacity, shape in _shapes(problem, rows, on_card=backend == "parallel"):
        each = _memory_of(problem, shape, compiled, capacity)
        if each > memory:
            raise InputError(
                f"a configuration of {capacity:,} cells needs about {each / 1e6:,.0f} MB, but the "
                f"memory budget is {memory / 1e6:,.0f} MB. Raise the budget, or use fewer cells."
            )
        steps = shape.setting(lambda row: row.steps)
        order = np.argsort(-steps, kind="stable")
        chosen = "host" if backend == "auto" and host_is_faster(problem, shape) else compiled
        if chosen == "parallel":
            most = min(_MOST_SIDE_BY_SIDE, memory / _BATCHES_ON_A_CARD / each)
            parts = _side_by_side(steps[order], max(1, int(most)))
        elif chosen == "host":
            parts = _in_turn(shape.work[order], min(share, _WORK_PER_HOST_BATCH), _MOST_ON_HOST)
        else:
            most = min(_MOST_IN_TURN, _MOST_RECORDS // min(steps.max(), MOST_STEPS))
            parts = _in_turn(shape.work[order], max(share, _LEAST_WORK_PER_BATCH), int(most))
        first, *rest = (
            Batch(
                solver,
                shape.take(order[part]),
                chosen,
                may_compile=backend != "host",
                width=width,
                memory=width * each,
                capacity=capacity,
            )
            for part, width in parts
        )
        firsts.append(first)
        others += rest
    # Each shape's first batch comes early, so that different shapes compile at the same time.
    return [
        batch for some in (firsts, others) for batch in sorted(some, key=padded_work, reverse=True)
    ]


def _shapes(problem: Problem, rows: Rows, *, on_card: bool) -> list[tuple[int, Rows]]:
    """Merge neighbouring sizes while that costs less than compiling and wastes little overall."""
    shapes: dict[tuple[_Method, int], list[np.ndarray]] = {}
    arrays = {name for datum in problem.data.values() for name in datum.array_names}
    sizes = _sizes(problem, rows)
    for alike in groups(rows.kinds, rows.labels(arrays), sizes):
        method = _method_of(Setup(problem, rows[alike[0]]))
        shapes.setdefault((method, capacity_for(int(sizes[alike[0]]), 16)), []).append(alike)
    places = {shape: np.sort(np.concatenate(parts)) for shape, parts in shapes.items()}
    steps = {shape: _padded_steps(rows.take(places[shape]), shape[1]).sum() for shape in places}
    most_waste = _MOST_WASTE_SIDE_BY_SIDE if on_card else _MOST_WASTE
    room = rows.work.sum() / (1 - most_waste)
    room -= sum(capacity * count for (_, capacity), count in steps.items())
    while merges := [
        ((large[1] - small[1]) * steps[small], small, large)
        for small, large in itertools.pairwise(sorted(places))
        if small[0] == large[0]
    ]:
        cost, small, large = min(merges)
        if cost > min(room, _WORK_OF_COMPILING_FOR_A_CARD if on_card else WORK_OF_COMPILING):
            break
        room -= cost
        places[large] = np.append(places[large], places.pop(small))
        steps[large] += steps.pop(small)
    return [(capacity, rows.take(some)) for (_, capacity), some in places.items()]


def _method_of(setup: Setup) -> _Method:
    row, data = setup.configuration, setup.problem.data.values()
    lengths = [datum.array_lengths(row.values) for datum in data if datum.array_names]
    return row.degree, setup.order, row.estimate, row.frame, tuple(lengths)


def _sizes(problem: Problem, rows: Rows) -> np.ndarray:
    """The cells of each row's mesh, which may follow from a search of its data."""
    sizes = dict(zip(rows.keys, rows.setting(lambda row: row.cells), strict=True))
    is_searched = rows.setting(lambda row: row.frame != "moving" and Setup(problem, row).panels)
    for setup in map(Setup.of, cohorts(problem, rows.take(is_searched))):
        with suppress(Ending):  # the row will fail again when it is run, and say why
            sizes |= dict.fromkeys(setup.data.rows.keys, setup.cells + setup.repeats)
    return np.array([sizes[key] for key in rows.keys])


def _in_turn(work: np.ndarray, share: float, most: int) -> Iterator[tuple[slice, int]]:
    """A CPU's lanes are filled by time levels, so configurations need not share a call."""
    start = 0
    while start < work.size:
        count = 1 + int(np.searchsorted(np.cumsum(work[start : start + most - 1]), share))
        yield slice(start, start + count), 1
        start += count


def _side_by_side(steps: np.ndarray, most: int) -> Iterator[tuple[slice, int]]:
    """Widths are powers of two, since each is a shape to compile. The longest rows come first."""
    start = 0
    while start < steps.size:
        width = power_of_two_up_to(most)
        while steps[start : start + width].sum() < _LEAST_FILL * width * steps[start]:
            width //= 2
        yield slice(start, start + width), width
        start += width


def _padded_steps(rows: Rows, capacity: int) -> np.ndarray:
    steps = rows.setting(lambda row: float(row.steps))
    return steps + -steps % block_for(capacity)


def _memory_of(problem: Problem, rows: Rows, backend: str, capacity: int) -> int:
    """Returns the bytes for each row of one shape. An array of a block holds its complex levels."""
    setup = Setup(problem, rows.first)
    options = setup.options(backend, capacity)
    arrays, tables = (_held_on_a_card if backend == "parallel" else _held_on_a_cpu)(setup, options)
    has_slots = any(
        row.reference is True or any(0 < t < row.final_time for t in row.times)
        for row in rows.settings
    )
    # A CPU copies the saved waves as they enter and leave its loop.
    copies = 1 if backend == "parallel" else 3
    slots = copies * options.slots if has_slots else 0
    numbers = 2 * ((options.block + 1) * arrays + slots) + tables
    return int(8 * capacity * numbers) + _BYTES_OF_RECORDS


def _held_on_a_cpu(setup: Setup, options: Options) -> tuple[float, int]:
    """The arrays of a block, and the numbers in tables for each cell; tests check them."""
    problem, row = setup.problem, setup.configuration
    degree, points = row.degree, points_for(row.degree)
    by_estimate = {
        "none": 6,
        "paper": 16 + points,
        "bound": 16 + 5 * points,
        "all": 22 + 5 * points,
    }
    arrays = by_estimate[row.estimate]
    if not problem.autonomous or row.frame != "fixed":
        arrays += 20 * points + 10 * degree
    elif problem.total_potential.is_complex:
        arrays += points * (1 if row.estimate == "none" else 6)
    if "exact" in problem.data:
        arrays += 3 * points
    tables = 20 * (degree + 1) * points
    if options.order != 2:
        tables *= 2
        if problem.time_dependent:
            arrays += 30 * degree
    return arrays, tables


def _held_on_a_card(setup: Setup, options: Options) -> tuple[float, int]:
    """The same two counts. The estimators reuse the steps' memory, so only the larger counts."""
    problem, row = setup.problem, setup.configuration
    degree, points = row.degree, points_for(row.degree)
    is_driven = problem.time_dependent or row.frame != "fixed"
    static, absorbing, driven = _MEASURING_ON_A_CARD[row.estimate]
    per_point = absorbing if problem.total_potential.is_complex else static
    per_point = driven if is_driven or not problem.autonomous else per_point
    measuring = points * (per_point + 0.5 if "exact" in problem.data else per_point)
    # Cyclic reduction keeps three blocks for each `degree` rows. A drive needs them in each step.
    matrices = options.order if is_driven and options.order > 2 else options.order // 2
    stepping = degree * (4 * matrices + points / 2) if is_driven else 0
    return 4 + max(measuring, stepping), 2 * (degree + 1) * points + 6 * degree * matrices
