"""One configuration on its way from the initial to the final time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from jaxschro.backend.arrays import resized
from jaxschro.backend.lanes import join
from jaxschro.drivers.audit import Audit, Finding
from jaxschro.drivers.course import Course
from jaxschro.drivers.leak import NO_SIGNAL, Signal, extended
from jaxschro.drivers.ledger import Charge, Ledger
from jaxschro.drivers.stage import Stage
from jaxschro.drivers.tally import Tally
from jaxschro.problem.checks import round_up
from jaxschro.problem.configuration import MAX_STEPS, Configuration
from jaxschro.results.status import Ending, failure
from jaxschro.scheme.advance import MOST_STEPS, Progress, State
from jaxschro.scheme.clock import Clock, inside
from jaxschro.scheme.options import PANEL
from jaxschro.scheme.panels import interpolation
from jaxschro.scheme.record import edge_values, term
from jaxschro.shapes import Array, Records
from jaxschro.space.wave import Wave

_WORK_PER_CALL = 100_000_000  # cells times steps: a few seconds, so that Ctrl-C is heard


@dataclass
class Position:
    """In the piece of time between two breakpoints, `planned` equal steps from `origin` end it."""

    piece: int = 0
    origin: float = 0.0
    planned: int = 1
    done: int = 0
    # Why the reconstruction may jump here; the next step is to pay for its side of that.
    jumps: Charge | None = Charge.INITIAL_VALUE


@dataclass
class Start:
    mass: float
    energy: float
    energy_scale: float
    wall_value: float


@dataclass
class Run:
    stage: Stage
    u: Array  # in the rotating frame
    defect: Array | None  # u0 - U⁰ at the points, until a step is taken
    start: Start
    position: Position
    tally: Tally
    ledger: Ledger = Ledger()
    audit: Audit = field(default_factory=Audit)
    waves: dict[float, Wave] = field(default_factory=dict)
    signal: Signal = NO_SIGNAL
    watched: tuple[float, ...] = ()  # times to save besides the configuration's

    @property
    def configuration(self) -> Configuration:
        return self.stage.configuration

    @property
    def course(self) -> Course:
        return self.stage.course

    @property
    def readable(self) -> tuple[float, float]:
        """The times at which the data of this piece are read."""
        return inside(self.piece[0], self.piece[1], self.configuration.final_time)

    @property
    def finished(self) -> bool:
        return self.position.piece == len(self.course.time_cuts) - 1

    @property
    def piece(self) -> tuple[float, ...]:
        index = min(self.position.piece, len(self.course.time_cuts) - 2)
        return self.course.time_cuts[index : index + 2]

    @property
    def k(self) -> float:
        return (self.piece[1] - self.position.origin) / self.position.planned

    @property
    def t(self) -> float:
        return self.position.origin + self.position.done * self.k

    @property
    def data_time(self) -> float:
        return float(np.clip(self.t, *self.readable))

    def plan(self, steps: int) -> None:
        """Reach the end of this piece in so many equal steps."""
        self.position = replace(self.position, origin=self.t, planned=steps, done=0)

    def state(self, pause: int = MOST_STEPS) -> State:
        """For the next call, which ends with the block that holds the next output time."""
        if pending := self._pending():
            due = round_up((pending[0] - self.position.origin) / self.k) - self.position.done
            pause = min(pause, max(1, due))
        affordable = max(128, _WORK_PER_CALL // self.stage.capacity)
        tail = np.zeros((*self.stage.space.grid.x.shape, 2, 1))
        if self.defect is not None:
            tail[..., 0, 0], tail[..., 1, 0] = self.defect.real, self.defect.imag
        return State(
            self.u,
            np.bool_(self.position.jumps is not None),
            tail,
            np.int64(min(pause, affordable, MOST_STEPS)),
        )

    def clock(self, most: int = MAX_STEPS) -> Clock:
        position = self.position
        stop = min(position.planned, position.done + most)
        done, last = np.array([position.done, stop], np.int64)
        origin, k, earliest, latest = np.array([position.origin, self.k, *self.readable])
        return Clock(origin, k, done, last, earliest, latest)

    def step_times(self, count: int) -> np.ndarray:
        return self.position.origin + (self.position.done + np.arange(count + 1)) * self.k

    def inspect(self, count: int, envelope: Array) -> list[Finding]:
        """The data's misfit over the next steps, and at the start that of the initial value."""
        inspector, times = self.stage.inspector, self.step_times(count)
        first = [inspector.initial] if self.tally.steps == 0 else []
        return (
            first
            + inspector.in_space(times[0], times[-1], envelope)
            + inspector.in_time(times, self.readable, envelope)
        )

    def accept(self, progress: Progress, findings: list[Finding] | None = None) -> None:
        """Book the steps that a call took, and raise if it stopped at something not finite."""
        taken, stage = int(progress.taken), self.stage
        if not np.isfinite(progress.u).all():
            raise self.overflow()
        if taken:
            self.charge_misfits(
                self.inspect(taken, progress.envelope) if findings is None else findings
            )
            self.audit.wall_mass = max(
                self.audit.wall_mass, stage.inspector.wall_mass(progress.envelope)
            )
            self.enter(Charge.WINDOW, self.window_charge(taken, progress.envelope))
            self.enter(Charge.ROUNDING, self.rounding_charge(taken * self.k, progress.envelope))
            if self.course.is_window:
                self.audit.rim_norm = max(
                    self.audit.rim_norm, stage.inspector.window_ends(progress.envelope)[1]
                )
            self.u = progress.u
            self.book(
                progress.records[:, :taken], partial(self._between_levels, progress), steady=True
            )
        if progress.refused and not np.isfinite(progress.records[:, taken]).all():
            raise self.overflow()

    def enter(self, charge: Charge, amount: float) -> None:
        self.ledger = self.ledger.enter(charge, amount)

    def window_charge(self, steps: int, envelope: Array) -> float:
        """The rim's largest norm counts twice: at the start, and at the time of interest."""
        if not self.course.is_window:
            return 0.0
        rate, norm = self.stage.inspector.window_ends(envelope)
        return steps * self.k * rate + 2 * max(norm - self.audit.rim_norm, 0)

    def rounding_charge(self, duration: float, envelope: Array) -> float:
        norm = float(np.sqrt(self.start.mass))
        return self.stage.inspector.rounding(self.t, self.t + duration, envelope, norm)

    def charge_misfits(self, findings: list[Finding]) -> None:
        for finding in findings:
            if not np.isfinite(finding.effect):
                raise failure(
                    f"the {finding.name} is not finite near {finding.variable} = "
                    f"{finding.place:.6g}"
                )
            self.audit.note(finding)
            self.enter(Charge.MISFIT, finding.effect)

    def book(self, records: Records, wave_after: Callable[[float], Wave], *, steady: bool) -> None:
        """Enter steps that ended in `self.u`. `wave_after` takes a number of them, whole or not."""
        times, k, position = self.step_times(records.shape[1]), self.k, self.position

        if self.tally.steps == 0:
            self.enter(Charge.INITIAL_VALUE, self.course.data.initial_error)
        if position.jumps is not None:
            self.enter(position.jumps, float(term(records, "jump")[0]))
        in_time = sum(it for cause, it in self.audit.effects.items() if cause.endswith(" in t"))
        in_space = float(self.ledger.spent - self.ledger.charged(Charge.STEP)) - in_time
        self.ledger, bounds = self.ledger.enter_steps(
            Charge.STEP if steady else Charge.MESH_CHANGE, records
        )
        self.tally.add(
            np.asarray(records),
            np.asarray(bounds),
            (in_space, in_time),
            times[1:],
            k,
            self.stage.unknowns,
            steady=steady,
        )
        if steady and self.configuration.absorber:
            self.signal = extended(self.signal, times[1:], np.asarray(edge_values(records)))
        for t in self._pending():
            if t > times[-1] + 1e-13 * self.configuration.final_time:
                break
            self.save(t, wave_after(float(np.clip((t - times[0]) / k, 0, records.shape[1]))))
        position.done += records.shape[1]
        position.jumps, self.defect = None, None
        if position.done == position.planned:
            self.position = Position(position.piece + 1, self.piece[1], jumps=None)
            if not self.finished:
                self.plan(self.course.planned_steps(self.position.piece))
            if not self.finished and self.t in self.course.time_jumps:
                self.position.jumps = Charge.TIME_BREAKPOINT
                self.enter(Charge.TIME_BREAKPOINT, float(term(records, "space_peak")[-1]))

    def move_to(self, stage: Stage) -> None:
        """The same mesh, with another capacity."""
        self.stage, self.u = stage, resized(self.u, stage.space.basis.rows)
        self.defect = None if self.defect is None else resized(self.defect, stage.capacity)

    def save(self, t: float, wave: Wave) -> None:
        self.waves[t] = replace(
            wave, coefficients=wave.coefficients * np.exp(-1j * self.stage.shift * t)
        )

    def overflow(self) -> Ending:
        return failure(
            f"overflow, or data that are not finite, in the steps after t = {self.t:.6g}"
        )

    def _pending(self) -> list[float]:
        return sorted({*self.configuration.times, *self.watched} - self.waves.keys())

    def _between_levels(self, progress: Progress, steps: float) -> Wave:
        before, measured = map(int, progress.block)
        levels, weights = interpolation(
            measured, max(steps - before, 0), PANEL if self.course.panels else 1
        )
        return self.stage.wave(join(progress.levels[..., levels]) @ weights)


def start_run(stage: Stage, u: Array | None = None) -> Run:
    """Begin with the projection of the initial value, unless `u` is given."""
    configuration, adaptive = stage.configuration, stage.configuration.adaptive
    projected, samples = stage.projected_initial
    u = projected if u is None else u
    now = inside(0, stage.course.time_cuts[1], configuration.final_time)[0]
    first = stage.invariants(u, now)
    if not np.isfinite(first).all():
        raise failure("overflow, or a potential that is not finite, at t = 0")
    shift = configuration.energy_shift
    if shift == "auto" and configuration.to_tolerance and stage.problem.time_dependent:
        # The potential at the start may be that of a short pulse.
        times = configuration.final_time * (np.arange(16) + 0.5) / 16
        density = stage.space.grid.weights * np.abs(stage.space.basis.evaluate(u)) ** 2
        means = np.tensordot(
            density, stage.equation.g(stage.space.grid, np.append(now, times)).real
        ) / (first.mass or 1)
        shift = float(first.mean_energy + np.nan_to_num(np.median(means[1:]) - means[0]))
    stage.shift_by(float(first.mean_energy if shift == "auto" else shift))
    defect = samples - stage.space.basis.evaluate(u)
    walls = stage.course.data.initial(stage.nodes[[0, -1]])
    walls = np.abs(np.diff(walls) if configuration.periodic else walls)
    for_observables = adaptive is not None and adaptive.target == "observables"
    run = Run(
        stage,
        u,
        defect,
        Start(
            float(first.mass),
            float(first.energy),
            float(first.energy_scale),
            float(walls.max() / (np.abs(samples).max() or 1)),
        ),
        Position(planned=stage.course.planned_steps(0)),
        Tally(
            configuration.final_time,
            configuration.values["eps"] if for_observables else 1.0,
            most_rows=512 if adaptive else 128,
            initial=stage.norm(defect),
        ),
    )

    run.save(0.0, stage.wave(u))
    return run
