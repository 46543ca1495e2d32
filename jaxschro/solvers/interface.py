"""What a solver is: it cuts rows into batches, and turns a batch into blocks of results."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import NamedTuple, Protocol

import numpy as np

from jaxschro.analysis.questions import Questions
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, in_tiles
from jaxschro.results.block import Block
from jaxschro.results.status import Status
from jaxschro.solvers.monitor import Monitor

_FEWEST_SHARED = 128  # rows of a joint batch that repay another search for its basis


class Sizes(NamedTuple):
    """The basis in which a row was solved, and its size."""

    basis: str | None  # None unless it finished
    modes: int  # or 0
    cells: int


class Tally:
    """Hears of a solver's work, which decides a race between bases. This one ignores it.

    Work is counted, and not timed. Its unit is about a second of one core.
    """

    def spend(self, work: float, then: float | None = None) -> None:
        """Is called before the work if its amount is known. `then` follows this run of steps."""

    def reached(self, done: float) -> None:
        """The part of a run of steps that is done. A smaller part than the last begins another."""


class Context(NamedTuple):
    """What a solver gets from the thread that runs it."""

    monitor: Monitor
    # Prepares the thread for compiled code, and names its backend. None if the host was asked for.
    compiled: Callable[[], str] | None = None
    most_work: float = np.inf  # cells times steps, after which an adaptive run gives up
    tally: Tally = Tally()


class Solver(Protocol):
    """Instances are hashable, and are pickled for Dask."""

    def batches(
        self, problem: Problem, rows: Rows, backend: str, memory: float
    ) -> Iterable["Batch"]:
        """`backend` is users' `solver`: "auto", "host", "sequential" or "parallel".

        `memory` is the number of bytes that one batch may use.
        """

    def solve(self, problem: Problem, batch: "Batch", context: Context) -> Iterator[Block]:
        """Yields rows as they finish. Rows that fail are in a block that says why."""


@dataclass(frozen=True)
class Batch:
    """Rows that one thread or worker solves in one go."""

    solver: Solver
    rows: Rows
    backend: str = "host"  # that it starts on
    may_compile: bool = False  # it may move from the host to compiled code when that pays
    width: int = 1  # rows that are solved side by side
    memory: int = 0  # bytes, estimated; zero if that is not known beforehand
    capacity: int = 0  # cells with their padding, if the meshes are known beforehand
    wave_size: int = 0  # about the fewest coefficients of a wave, if its cells do not tell that
    questions: Questions | None = None  # if the answers are to be taken where it is solved
    # If rows decide each other's basis: all of those. Some may be finished, or in other batches.
    # They stay here, so that each row gets the result that it would get in one unbroken batch.
    joint: Rows | None = None
    finished: Mapping[str, Sizes] = field(default_factory=dict)  # by the keys of joint rows

    @property
    def keys(self) -> list[str]:
        return self.rows.keys.tolist()

    def of_rows(self, places: np.ndarray) -> "Batch":
        """A batch in which these rows are on their own."""
        rows = self.rows.take(places)
        return replace(self, rows=rows, joint=self.joint and rows, finished={})

    def without(self, keys: Collection[str]) -> "Batch":
        is_done = self.rows.is_among(keys)
        return self.of_rows(~is_done) if is_done.any() else self

    def resumed(self, finished: Mapping[str, Sizes]) -> "Batch":
        """What is left of it to do, if an earlier run of the same sweep has finished these."""
        joint = {key: finished[key] for key in (self.joint or self.rows).keys if key in finished}
        return replace(self.without(joint), joint=self.joint, finished=joint)

    def shared(self, workers: int) -> list["Batch"]:
        """Each part of a joint batch finds the same basis, and then solves its own rows."""
        count = min(workers, len(self.rows) // _FEWEST_SHARED) if self.joint else 0
        parts = np.array_split(np.arange(len(self.rows)), max(count, 1))
        return [replace(self, rows=self.rows.take(part)) for part in parts] if count else [self]

    def halves(self) -> list["Batch"]:
        """Returns smaller batches in place of one that ran out of memory."""
        width = max(1, self.width // 2)
        size = width if self.width > 1 else (len(self.rows) + 1) // 2
        smaller = replace(self, width=width, memory=self.memory * width // self.width)
        return [smaller.of_rows(part) for part in in_tiles(np.arange(len(self.rows)), size)]

    def for_another_process(self) -> "Batch":
        """Questions that cannot travel are answered when its rows come back."""
        may_travel = self.questions is None or self.questions.may_travel
        return self if may_travel else replace(self, questions=None)


def sizes_of(block: Block) -> dict[str, Sizes]:
    """Returns each row's sizes under its key."""
    modes = np.broadcast_to(block.numbers.get("modes", 0), len(block.rows)).tolist()
    basis = block.basis if block.status == Status.OK else None
    sizes = map(Sizes, repeat(basis), modes, block.numbers["cells"].tolist())
    return dict(zip(block.keys, sizes, strict=True))


def needs_reference(problem: Problem, row: Configuration) -> bool:
    """Whether the row's error is to be measured against a much better run."""
    return row.reference is True and "exact" not in problem.data


def leaves_to_splines(problem: Problem, row: Configuration) -> bool:
    """Whether data that cannot be seen whole go to splines, which adapt to what they meet."""
    return row.basis == "auto" and not problem.is_coupled
