"""What both adaptive algorithms do alike: the first mesh, capacities, step sizes and limits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.accounting.misfit import Misfit
from jaxschro.backend.kernels import WORK_OF_COMPILING
from jaxschro.notices import Notice
from jaxschro.problem.checks import round_up
from jaxschro.problem.configuration import MAX_STEPS
from jaxschro.results.status import Ending, stop
from jaxschro.scheme.advance import MOST_STEPS, Limits, Progress
from jaxschro.scheme.options import PANEL, Options
from jaxschro.scheme.record import TERMS, term
from jaxschro.shapes import Array
from jaxschro.solvers.adaptive.smoothing import GENTLE, LowPass
from jaxschro.solvers.stepping.checkpoint import restore_run, run_data
from jaxschro.solvers.stepping.costs import seconds_saved, seconds_to_compile
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.kernel import Stepping
from jaxschro.solvers.stepping.run import start_run
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.bisection import Bisection, first_mesh
from jaxschro.space.ends import unknowns_of
from jaxschro.space.grid import capacity_for
from jaxschro.space.marking import equidistribute

MARGIN = 0.2  # how far fine regions reach ahead of the wave, as a part of their length
_SMALLEST_CAPACITY = 512
_MOST_CAPACITIES = 5  # past these, only a mesh that fits no other gets a new one
_SHAPES = 3  # that an adaptive run is expected to compile
_MOST_ROUNDS, _DEEPEST_AT_FIRST = 16, 32  # of refining for the initial value
_HOST_STEPS = 256  # in one call
_TRIAL_CELLS = 300
_MOST_MESHES, _MOST_KEPT_NODES = 64, 1_000_000


@dataclass
class Memory:
    """All that a controller remembers besides the run and the mesh; checkpoints store it."""

    capacities: list[int] = field(default_factory=list)
    changes: int = 0
    meshes: list[tuple[float, np.ndarray]] = field(default_factory=list)
    mesh_stride: int = 1
    work: int = 0  # cells times steps
    cutoff: float = 0.0  # of the smoothing
    sharpness: int = GENTLE
    eta: float = 0.0  # at least η(U), before any jump
    gap: float = 0.0  # likewise ‖RU - U‖
    moved: float | None = None  # how far U has jumped; the next step that is taken pays for it


M = TypeVar("M", bound=Memory)


class Controller(ABC, Generic[M]):
    memory_type: type[M]

    def __init__(self, setup: Setup, solver: str, saved: dict[str, Any] | None = None) -> None:
        self.setup, self.solver = setup, solver
        self.problem, self.configuration = setup.problem, setup.configuration
        assert self.configuration.adaptive is not None
        self.settings = self.configuration.adaptive
        self.mesh = first_mesh(setup.cuts, setup.cells)
        self.memory: M = self.memory_type(**(saved["memory"] if saved else {}))
        self._stepping = Stepping()
        if saved is None:
            self._require_room(self.mesh, 0.0)
            nodes = setup.knots(self.mesh.nodes)
            self.run = start_run(Discretisation(setup, nodes, nodes.size - 1))
            self.memory.meshes = [(0.0, nodes)]
        else:
            self.run = restore_run(setup, saved["run"])
            self.mesh = Bisection(self.mesh.roots, saved["marks"])

    @abstractmethod
    def begin(self) -> None:
        """Choose the first mesh and step."""

    @abstractmethod
    def turn(self) -> None:
        """One call of `advance`, and the reaction to it."""

    @property
    def order(self) -> int:
        return self.setup.achieved_order

    def warnings(self) -> list[Notice]:
        return []

    @property
    def options(self) -> Options:
        return self.setup.options(self.solver, self.run.discretisation.capacity, with_shares=True)

    def as_data(self) -> dict[str, Any]:
        return {"run": run_data(self.run), "marks": self.mesh.marks, "memory": vars(self.memory)}

    def work_left(self) -> float:
        """If the mesh stayed, and the steps went on as they have on average, or as they are."""
        run = self.run
        end = self.configuration.final_time
        k = max(run.k, run.t / (run.history.steps or 1))
        # The steps of a short pulse say nothing of those after it.
        end = end if len(self.setup.time_cuts) == 2 else run.piece[1]
        return run.discretisation.capacity * (end - run.t) / k

    def compiling_pays(self) -> bool:
        """A mesh that changes takes a few shapes. Early steps say too little about the rest."""
        work = _SHAPES * seconds_to_compile(self.setup) / seconds_saved(self.setup)
        return self.memory.work > work / 10 and self.work_left() > work

    def use(self, solver: str) -> None:
        self.solver, discretisation = solver, self.run.discretisation
        self.run.move_to(
            replace(discretisation, capacity=self._capacity(discretisation.nodes.size - 1))
        )

    def advance(self, limits: Limits, most: int = MAX_STEPS, pause: int = MOST_STEPS) -> Progress:
        run, discretisation, options = self.run, self.run.discretisation, self.options
        allowed, left = (
            self.settings.max_steps - run.history.steps,
            run.position.planned - run.position.done,
        )
        if allowed < min(options.grain, left):
            raise self.stop(f"it needs more than max_steps ({self.settings.max_steps:,})")
        clock = run.clock(min(most, allowed))
        if self.solver == "host":
            is_new = self._stepping.is_new(options, discretisation.equation, clock)
            pause = min(pause, _HOST_STEPS)
            # After a change a refusal is likely, and would waste the rest of a block.
            if (
                is_new
                and discretisation.capacity > _TRIAL_CELLS
                and min(left, most, allowed) >= 2 * PANEL
            ):
                pause, options = PANEL, replace(options, block=PANEL)
        elif discretisation.capacity not in self.memory.capacities:
            self.memory.capacities.append(discretisation.capacity)
        progress = self._stepping(
            options, discretisation.space, discretisation.equation, run.state(pause), clock, limits
        )
        self.memory.work += discretisation.capacity * (
            int(progress.taken) + options.block * bool(progress.refused)
        )
        return progress

    def accept(self, progress: Progress, misfits: list[Misfit] | None = None) -> None:
        if progress.taken:
            self.settle(progress.records[:, : int(progress.taken)])
        self.run.accept(progress, misfits)

    def jump_to(
        self, discretisation: Discretisation, u: Array, moved: float, cause: Charge
    ) -> None:
        run = self.run
        run.discretisation, run.u, run.position.jumps, self.memory.moved = (
            discretisation,
            u,
            cause,
            moved,
        )

    def pay_for_move(self) -> None:
        """`U` moved, and left `RU` behind. The next step's record has the other side."""
        run, memory = self.run, self.memory
        if memory.moved is not None:
            assert run.position.jumps is not None
            run.enter(run.position.jumps, memory.moved + memory.gap)
        memory.moved = None

    def settle(self, records: Array) -> None:
        """Pay for a jump before these steps."""
        memory = self.memory
        if memory.moved is not None:
            etas = memory.eta + float(term(records, "eta_before")[0])
            self.run.history.add_one_offs(C=memory.moved, S3=etas)
        self.pay_for_move()
        memory.eta, memory.gap = (float(term(records, it)[-1]) for it in ("S0", "space_peak"))

    def smoothed(self, discretisation: Discretisation, u: Array, t: float, allowed: float) -> Array:
        u, self.memory.cutoff = LowPass(discretisation, u, t, self.memory.sharpness).within(
            allowed, self.memory.cutoff
        )
        return u

    def stop(self, reason: str) -> Ending:
        return stop(self.run.t, reason)

    def set_step(self, k: float) -> None:
        """No longer than `k`, and such that equal steps end the present piece of time."""
        run = self.run
        k = min(k, self.longest_step())
        if not k * MAX_STEPS * 1000 > self.configuration.final_time:
            raise self.stop(
                "the time step fell to rounding level, through data that are too rough for this "
                "tolerance"
            )
        steps = max(self.options.grain, round_up((run.piece[1] - run.t) / k))
        if steps != run.position.planned - run.position.done:
            run.plan(steps)

    def longest_step(self) -> float:
        if self.settings.max_time_step is not None:
            return self.settings.max_time_step
        adapts = self.settings.tolerance or self.settings.tol_time
        return self.configuration.final_time / (64 if adapts and not self.problem.autonomous else 1)

    def can_lengthen(self) -> bool:
        position = self.run.position
        return (
            position.planned - position.done > 8 + 2 * (self.options.grain - 1)
            and self.run.k < 0.8 * self.longest_step()
        )

    def discretisation_for(self, mesh: Bisection, *, padded: bool = True) -> Discretisation:
        self._require_room(mesh, self.run.t)
        nodes = self.setup.knots(mesh.nodes)
        capacity = (
            self._capacity(nodes.size - 1) if padded and self.solver != "host" else nodes.size - 1
        )
        return Discretisation(self.setup, nodes, capacity, self.run.discretisation.shift)

    def restart(self, discretisation: Discretisation, u: Array | None = None) -> None:
        """While no step is taken, a new mesh simply starts again from the initial value."""
        self.run = replace(start_run(discretisation, u), position=self.run.position)
        self.memory.meshes = [(0.0, discretisation.nodes)]

    def initial_squares(self) -> np.ndarray:
        """The cells' shares in the error of `U⁰`."""
        discretisation = self.run.discretisation
        assert self.run.defect is not None
        return discretisation.cell_squares(self.run.defect) + discretisation.meter.initial.shares

    def adapt_initial_mesh(
        self, tolerance: float, rate_weight: float, floor: Bisection, margin: float = MARGIN
    ) -> None:
        """Resolve `u0`, on the host, so that only the final size is compiled.

        The spatial error grows by about the projection's error for each radian that `u` turns.
        """
        for _ in range(_MOST_ROUNDS):
            discretisation, squares, goal = (
                self.run.discretisation,
                self.initial_squares(),
                tolerance,
            )
            if rate_weight:
                turning = (
                    np.hypot(*discretisation.frequencies(self.run.u, 0.0))
                    * self.configuration.final_time
                )
                goal /= 1 + rate_weight * turning
            mesh = equidistribute(
                self.mesh, squares, discretisation.configuration.degree, goal, margin
            )
            mesh = mesh.union(floor)
            is_settled = (
                squares.sum() <= 4 * goal**2 and abs(mesh.cells / self.mesh.cells - 1) < 0.15
            )
            if is_settled or mesh.levels.max() > _DEEPEST_AT_FIRST:
                break
            self.mesh = mesh
            self.restart(self.discretisation_for(mesh, padded=False))

    def note_change(self) -> None:
        memory = self.memory
        memory.changes += 1
        if memory.changes % memory.mesh_stride == 0:
            memory.meshes.append((self.run.t, self.run.discretisation.nodes))
        kept_nodes = sum(nodes.size for _, nodes in memory.meshes)
        if len(memory.meshes) > _MOST_MESHES or kept_nodes > _MOST_KEPT_NODES:
            memory.meshes, memory.mesh_stride = memory.meshes[::2], 2 * memory.mesh_stride

    def _require_room(self, mesh: Bisection, t: float) -> None:
        if (
            unknowns_of(
                mesh.cells + self.setup.repeats,
                self.configuration.degree,
                self.configuration.periodic,
            )
            > self.settings.max_unknowns
        ):
            raise stop(t, f"more than max_unknowns ({self.settings.max_unknowns:,}) are needed")

    def _capacity(self, cells: int) -> int:
        """One that is compiled already, unless a tighter one repays its compilation."""
        known = self.memory.capacities
        steps_left = (self.configuration.final_time - self.run.t) / self.run.k
        may_add = len(known) < _MOST_CAPACITIES
        tight = max(_SMALLEST_CAPACITY, capacity_for(int(1.1 * cells), per_octave=4))
        if fitting := min((size for size in known if size >= cells), default=0):
            repays = (fitting - tight) * steps_left > 2 * WORK_OF_COMPILING
            return tight if repays and may_add else fitting
        # A mesh that has grown tends to grow on, so it gets room where that is cheap.
        roomy = max(_SMALLEST_CAPACITY, capacity_for((3 if known else 1) * cells, per_octave=1))
        return tight if may_add and (roomy - tight) * steps_left > WORK_OF_COMPILING / 2 else roomy


def weights(*rows: dict[str, float]) -> Array:
    """Rows of `Limits`, from the weights of named terms."""
    return np.array([[row.get(name, 0.0) for name in TERMS] for row in (*rows, {}, {})[:3]])


def last_record(progress: Progress) -> Array:
    """Of the step that ended the call: the refused one, or else the last that was taken."""
    return progress.records[:, int(progress.taken) - (not progress.refused)]


def fractions(limits: Limits, progress: Progress) -> tuple[float, float]:
    """Of what is allowed in time and in space, at the step that ended the call."""
    column = last_record(progress)
    return float((limits.time @ column).max()), float((limits.space @ column).max())
