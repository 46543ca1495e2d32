"""What an adaptive run carries from one turn to the next.

The records are frozen, so a function takes a state and returns the next. Only the `Run` changes in
place: it accumulates the wave, the ledger and the history.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxschro.problem.configuration import Adaptive
from jaxschro.scheme.options import Options
from jaxschro.solvers.adaptive.smoothing import GENTLE
from jaxschro.solvers.interface import Tally
from jaxschro.solvers.stepping.checkpoint import restore_run, run_data
from jaxschro.solvers.stepping.kernel import Stepping
from jaxschro.solvers.stepping.run import Run
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.meshes.bisection import Bisection, first_mesh

_MOST_CLEANINGS = 2  # Noise that returns more often than this is made by the integrator itself.


class MeshLog(NamedTuple):
    """The number of mesh changes, and the time and the nodes of every `stride`-th."""

    changes: int = 0
    meshes: Sequence[tuple[float, np.ndarray]] = ()
    stride: int = 1


class Effort(NamedTuple):
    """The capacities that have been compiled, and the work so far in cells times steps."""

    capacities: Sequence[int] = ()
    work: int = 0


class Filter(NamedTuple):
    """The low-pass filter: its last cutoff, or zero, and its order.

    `cleanings` counts the times that it had to remove noise which shorter steps did not lower.
    """

    cutoff: float = 0.0
    order: int = GENTLE
    cleanings: int = 0


class Jump(NamedTuple):
    """How far `U` has jumped since the last step, if it has. The next accepted step pays for that.

    `eta` bounds `η(U)` before the jump, and `gap` the distance from `U` to its reconstruction.
    """

    distance: float | None = None
    eta: float = 0.0
    gap: float = 0.0


class Patience(NamedTuple):
    """The lowest error since the last accepted step, and the attempts that failed to lower it."""

    best: float = np.inf
    futile: int = 0

    def after(self, error: float, gain: float) -> "Patience":
        """An error below `gain` times the best is progress, and starts the count again."""
        return Patience(min(self.best, error), 0 if error < gain * self.best else self.futile + 1)


@dataclass(frozen=True)
class AdaptiveState:
    """What both algorithms carry. Each adds fields of its own, and checkpoints store those too."""

    run: Run
    mesh: Bisection
    solver: str
    stepping: Stepping = field(default_factory=Stepping)
    log: MeshLog = MeshLog()
    effort: Effort = Effort()
    filter: Filter = Filter()
    jump: Jump = Jump()
    in_space: Patience = Patience()
    tally: Tally = Tally()

    @property
    def settings(self) -> Adaptive:
        assert self.run.configuration.adaptive is not None
        return self.run.configuration.adaptive

    @property
    def order(self) -> int:
        """Higher orders leave noise behind on a rough, driven potential. Order 2 does not."""
        setup = self.run.setup
        may_fall_back = setup.configuration.order == "auto" and setup.problem.time_dependent
        is_noisy = self.filter.cleanings > _MOST_CLEANINGS
        return 2 if may_fall_back and is_noisy else setup.achieved_order

    @property
    def options(self) -> Options:
        run = self.run
        options = run.setup.options(self.solver, run.discretisation.capacity, with_shares=True)
        return options if self.order > 2 else replace(options, order=2)


S = TypeVar("S", bound=AdaptiveState)


class Stopped(Exception):
    """Ends a run early. It carries the latest state, since the results so far are kept."""

    def __init__(self, state: AdaptiveState, reason: str) -> None:
        self.state, self.reason = state, reason


def state_data(state: AdaptiveState) -> dict[str, Any]:
    """The state as the plain data of a checkpoint."""
    names = {entry.name for entry in fields(state)} - {"run", "mesh", "solver", "stepping", "tally"}
    values = {name: getattr(state, name) for name in names}
    records = {name: value._asdict() for name, value in values.items() if hasattr(value, "_asdict")}
    return {"run": run_data(state.run), "marks": state.mesh.marks, "state": values | records}


def restore_state(kind: type[S], setup: Setup, solver: str, saved: Any) -> S:
    """The inverse of `state_data`. A field that the checkpoint lacks takes its default."""
    values: dict[str, Any] = {
        name: getattr(kind, name)._replace(**value) if isinstance(value, dict) else value
        for name, value in saved["state"].items()
    }
    mesh = Bisection(first_mesh(setup.cuts, setup.cells).roots, saved["marks"])
    return kind(restore_run(setup, saved["run"]), mesh, solver, **values)
