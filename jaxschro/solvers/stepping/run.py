"""One configuration on its way from the initial to the final time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from jaxschro.accounting.history import History
from jaxschro.accounting.ledger import Charge, Ledger
from jaxschro.accounting.misfit import Misfit, MisfitTotals
from jaxschro.backend.arrays import resized
from jaxschro.backend.lanes import join
from jaxschro.inputs.leak import NO_SIGNAL, Signal, extended
from jaxschro.problem.checks import round_up
from jaxschro.problem.configuration import MAX_STEPS, Configuration
from jaxschro.results.status import Ending, failure
from jaxschro.scheme.advance import MOST_STEPS, Progress, State
from jaxschro.scheme.clock import Clock, inside
from jaxschro.scheme.estimates.panels import interpolation
from jaxschro.scheme.options import PANEL
from jaxschro.scheme.record import edge_values, term
from jaxschro.shapes import Array, Records
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.setup import Setup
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
    discretisation: Discretisation
    u: Array  # in the rotating frame
    defect: Array | None  # u0 - U⁰ at the points, until a step is taken
    start: Start
    position: Position
    history: History
    ledger: Ledger = Ledger()
    misfit_totals: MisfitTotals = field(default_factory=MisfitTotals)
    waves: dict[float, Wave] = field(default_factory=dict)
    signal: Signal = NO_SIGNAL
    watched: tuple[float, ...] = ()  # times to save besides the configuration's

    @property
    def configuration(self) -> Configuration:
        return self.discretisation.configuration

    @property
    def setup(self) -> Setup:
        return self.discretisation.setup

    @property
    def readable(self) -> tuple[float, float]:
        """The times at which the data of this piece are read."""
        return inside(self.piece[0], self.piece[1], self.configuration.final_time)

    @property
    def finished(self) -> bool:
        return self.position.piece == len(self.setup.time_cuts) - 1

    @property
    def piece(self) -> tuple[float, ...]:
        index = min(self.position.piece, len(self.setup.time_cuts) - 2)
        return self.setup.time_cuts[index : index + 2]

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
        affordable = max(128, _WORK_PER_CALL // self.discretisation.capacity)
        tail = np.zeros((*self.discretisation.space.grid.x.shape, 2, 1))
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

    def inspect(self, count: int, envelope: Array) -> list[Misfit]:
        """The data's misfit over the next steps, and at the start that of the initial value."""
        meter, times = self.discretisation.meter, self.step_times(count)
        first = [meter.initial] if self.history.steps == 0 else []
        return (
            first
            + meter.in_space(times[0], times[-1], envelope)
            + meter.in_time(times, self.readable, envelope)
        )

    def accept(self, progress: Progress, misfits: list[Misfit] | None = None) -> None:
        """Book the steps that a call took, and raise if it stopped at something not finite."""
        taken, discretisation = int(progress.taken), self.discretisation
        if not np.isfinite(progress.u).all():
            raise self.overflow()
        if taken:
            self.charge_misfits(
                self.inspect(taken, progress.envelope) if misfits is None else misfits
            )
            self.misfit_totals.wall_mass = max(
                self.misfit_totals.wall_mass, discretisation.meter.wall_mass(progress.envelope)
            )
            self.enter(Charge.WINDOW, self.window_charge(taken, progress.envelope))
            self.enter(Charge.ROUNDING, self.rounding_charge(taken * self.k, progress.envelope))
            if self.setup.is_window:
                self.misfit_totals.rim_norm = max(
                    self.misfit_totals.rim_norm,
                    discretisation.meter.window_ends(progress.envelope)[1],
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
        if not self.setup.is_window:
            return 0.0
        rate, norm = self.discretisation.meter.window_ends(envelope)
        return steps * self.k * rate + 2 * max(norm - self.misfit_totals.rim_norm, 0)

    def rounding_charge(self, duration: float, envelope: Array) -> float:
        norm = float(np.sqrt(self.start.mass))
        return self.discretisation.meter.rounding(self.t, self.t + duration, envelope, norm)

    def charge_misfits(self, misfits: list[Misfit]) -> None:
        for misfit in misfits:
            if not np.isfinite(misfit.effect):
                raise failure(
                    f"the {misfit.name} is not finite near {misfit.variable} = {misfit.place:.6g}"
                )
            self.misfit_totals.note(misfit)
            self.enter(Charge.MISFIT, misfit.effect)

    def book(self, records: Records, wave_after: Callable[[float], Wave], *, steady: bool) -> None:
        """Enter steps that ended in `self.u`. `wave_after` takes a number of them, whole or not."""
        times, k, position = self.step_times(records.shape[1]), self.k, self.position

        if self.history.steps == 0:
            self.enter(Charge.INITIAL_VALUE, self.setup.data.initial_error)
        if position.jumps is not None:
            self.enter(position.jumps, float(term(records, "jump")[0]))
        in_time = sum(
            it for cause, it in self.misfit_totals.effects.items() if cause.endswith(" in t")
        )
        in_space = float(self.ledger.spent - self.ledger.charged(Charge.STEP)) - in_time
        self.ledger, bounds = self.ledger.enter_steps(
            Charge.STEP if steady else Charge.MESH_CHANGE, records
        )
        self.history.add(
            np.asarray(records),
            np.asarray(bounds),
            (in_space, in_time),
            times[1:],
            k,
            self.discretisation.unknowns,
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
                self.plan(self.setup.planned_steps(self.position.piece))
            if not self.finished and self.t in self.setup.time_jumps:
                self.position.jumps = Charge.TIME_BREAKPOINT
                self.enter(Charge.TIME_BREAKPOINT, float(term(records, "space_peak")[-1]))

    def move_to(self, discretisation: Discretisation) -> None:
        """The same mesh, with another capacity."""
        self.discretisation, self.u = (
            discretisation,
            resized(self.u, discretisation.space.basis.rows),
        )
        self.defect = None if self.defect is None else resized(self.defect, discretisation.capacity)

    def save(self, t: float, wave: Wave) -> None:
        self.waves[t] = replace(
            wave, coefficients=wave.coefficients * np.exp(-1j * self.discretisation.shift * t)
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
            measured, max(steps - before, 0), PANEL if self.setup.panels else 1
        )
        return self.discretisation.wave(join(progress.levels[..., levels]) @ weights)


def start_run(discretisation: Discretisation, u: Array | None = None) -> Run:
    """Begin with the projection of the initial value, unless `u` is given."""
    configuration, adaptive = discretisation.configuration, discretisation.configuration.adaptive
    projected, samples = discretisation.projected_initial
    u = projected if u is None else u
    now = inside(0, discretisation.setup.time_cuts[1], configuration.final_time)[0]
    first = discretisation.invariants(u, now)
    if not np.isfinite(first).all():
        raise failure("overflow, or a potential that is not finite, at t = 0")
    shift = configuration.energy_shift
    if shift == "auto" and configuration.to_tolerance and discretisation.problem.time_dependent:
        # The potential at the start may be that of a short pulse.
        times = configuration.final_time * (np.arange(16) + 0.5) / 16
        density = (
            discretisation.space.grid.weights * np.abs(discretisation.space.basis.evaluate(u)) ** 2
        )
        means = np.tensordot(
            density,
            discretisation.equation.g(discretisation.space.grid, np.append(now, times)).real,
        ) / (first.mass or 1)
        shift = float(first.mean_energy + np.nan_to_num(np.median(means[1:]) - means[0]))
    discretisation.shift_by(float(first.mean_energy if shift == "auto" else shift))
    defect = samples - discretisation.space.basis.evaluate(u)
    walls = discretisation.setup.data.initial(discretisation.nodes[[0, -1]])
    walls = np.abs(np.diff(walls) if configuration.periodic else walls)
    for_observables = adaptive is not None and adaptive.target == "observables"
    run = Run(
        discretisation,
        u,
        defect,
        Start(
            float(first.mass),
            float(first.energy),
            float(first.energy_scale),
            float(walls.max() / (np.abs(samples).max() or 1)),
        ),
        Position(planned=discretisation.setup.planned_steps(0)),
        History(
            configuration.final_time,
            configuration.values["eps"] if for_observables else 1.0,
            most_rows=512 if adaptive else 128,
            initial=discretisation.norm(defect),
        ),
    )

    run.save(0.0, discretisation.wave(u))
    return run
