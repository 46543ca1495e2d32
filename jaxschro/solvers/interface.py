"""What a solver is: it cuts rows into batches, and turns a batch into outcomes."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxschro.analysis.questions import Questions
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes
from jaxschro.solvers.monitor import Monitor

Rows = Mapping[str, Configuration]  # keyed by a hash of all that decides the row's result


class Context(NamedTuple):
    """What a solver gets from the thread that runs it."""

    monitor: Monitor
    # Prepares the thread for compiled code, and names its backend. None if the host was asked for.
    compiled: Callable[[], str] | None = None
    most_work: float = np.inf  # cells times steps, after which an adaptive run gives up


class Solver(Protocol):
    """Instances are hashable, and are pickled for Dask."""

    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> list["Batch"]:
        """`backend` is users' `solver`: "auto", "host", "sequential" or "parallel".

        `memory` is the number of bytes that one batch may use.
        """

    def solve(self, problem: Problem, batch: "Batch", context: Context) -> Iterator[Outcomes]:
        """Yields rows as they finish. A row that fails has an outcome that says why.

        A row with no outcome is declined, and `choice.py` finds another solver for it.
        """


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
    questions: Questions | None = None  # if the answers are to be taken where it is solved
    is_joint: bool = False  # its rows decide each other's basis
    # The numbers of those rows of a joint batch that are finished already. They stay in it, so that
    # the others get the results that they would have got in an unbroken run.
    finished: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def without(self, keys: Collection[str]) -> "Batch":
        if not keys:
            return self
        left = (key for key in self.rows if key not in keys and key not in self.finished)
        return replace(self, rows={key: self.rows[key] for key in left}, finished={})

    def resumed(self, outcomes: Outcomes) -> "Batch":
        """What is left of it to do, if an earlier run of the same sweep had these outcomes."""
        finished = {key: outcomes[key].numbers for key in self.rows if key in outcomes}
        if self.is_joint and len(finished) < len(self.rows):
            return replace(self, finished=finished)
        return self.without(finished)

    def halves(self) -> list["Batch"]:
        """For a batch that ran out of memory."""
        items, width = list(self.rows.items()), max(1, self.width // 2)
        size = width if self.width > 1 else (len(items) + 1) // 2
        memory = self.memory * width // self.width
        return [
            replace(self, rows=dict(items[start : start + size]), width=width, memory=memory)
            for start in range(0, len(items), size)
        ]
