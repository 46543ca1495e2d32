"""One configuration, or a cohort of them, on its way from the initial to the final time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from jaxschro.accounting.history import History
from jaxschro.accounting.ledger import Charge, Ledger
from jaxschro.accounting.misfit import Misfit, MisfitTotals
from jaxschro.backend.arrays import resized
from jaxschro.inputs.leak import NO_SIGNAL, Signal, extended
from jaxschro.problem.checks import round_up
from jaxschro.problem.configuration import MAX_STEPS, Configuration
from jaxschro.results.status import Ending, failure
from jaxschro.scheme.advance import MOST_STEPS, NO_SAVES, Outset, Saves, Stepped
from jaxschro.scheme.clock import Clock, inside
from jaxschro.scheme.estimates.panels import interpolation
from jaxschro.scheme.options import PANEL, Options
from jaxschro.scheme.record import edge_values, term
from jaxschro.shapes import Array, Records, Scalar
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.wave import Wave

_WORK_PER_CALL = 100_000_000  # cells times steps: a few seconds, so that Ctrl-C is heard
_FEWEST_PER_CALL = 128  # steps, so that even on a huge mesh a call repays its factoring
_SAME_TIME = 1e-13  # of the run. Times closer than this differ only by rounding.
_SHIFT_SAMPLES = 16  # times at which a driven potential is read for the energy shift
_UNIFORM_ROWS, _ADAPTIVE_ROWS = 128, 512  # of the history. An adaptive run has more to show.


@dataclass
class Position:
    """Time is cut into pieces. From `origin`, `planned` equal steps reach the end of this one."""

    piece: int = 0
    origin: float = 0.0
    planned: int = 1
    done: int = 0
    # The cause, if the reconstruction may jump here. The next step pays for its side of the jump.
    jumps: Charge | None = Charge.INITIAL_VALUE

    @property
    def left(self) -> int:
        return self.planned - self.done


@dataclass
class AtStart:
    """The invariants at t = 0, and `u0` at the walls as a part of its largest value."""

    mass: Any
    energy: Any
    energy_scale: Any
    wall_value: Any


@dataclass
class Run:
    """The present wave, and all that has been booked so far. Its methods change it in place.

    The rows of a cohort share their position in time. All their arrays have a last axis of rows.
    """

    discretisation: Discretisation
    u: Array  # without the phase of the energy shift
    defect: Array | None  # u0 - U⁰ at the points, until a step is taken
    start: AtStart
    position: Position
    history: History
    ledger: Ledger
    misfit_totals: MisfitTotals = field(default_factory=MisfitTotals)
    waves: dict[float, Wave] = field(default_factory=dict)
    signal: Signal = NO_SIGNAL
    compared_times: tuple[float, ...] = ()  # at which the wave is also saved, for a reference

    @property
    def configuration(self) -> Configuration:
        return self.discretisation.configuration

    @property
    def setup(self) -> Setup:
        return self.discretisation.setup

    @property
    def readable(self) -> tuple[float, float]:
        """The earliest and the latest time at which the data of this piece are read."""
        return inside(self.piece[0], self.piece[1], self.configuration.final_time)

    @property
    def finished(self) -> bool:
        return self.position.piece == len(self.setup.time_cuts) - 1

    @property
    def piece(self) -> tuple[float, ...]:
        """The start and the end of the present piece of time, or of the last once finished."""
        index = min(self.position.piece, len(self.setup.time_cuts) - 2)
        return self.setup.time_cuts[index : index + 2]

    @property
    def time_left(self) -> float:
        return self.configuration.final_time - self.t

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

    def outset(self, pause: int = MOST_STEPS, slots: Options | None = None) -> Outset:
        """The input of the next call. It ends with the block of the first saved time with no slot.

        `slots` are the call's options, if it has slots.
        """
        data, pending = self.setup.data, self._pending()
        count = slots.slots if slots else 0
        affordable = max(_FEWEST_PER_CALL, _WORK_PER_CALL // self.discretisation.capacity)
        pause = min(pause, affordable, MOST_STEPS)
        if pending[count:]:
            due = round_up((pending[count] - self.position.origin) / self.k) - self.position.done
            pause = min(pause, max(1, due))
        tail = np.zeros((*self.discretisation.space.grid.x.shape, 2, 1, *data.shape))
        if self.defect is not None:
            tail[:, :, 0, 0], tail[:, :, 1, 0] = self.defect.real, self.defect.imag
        saves = self._saves(pending[:count], slots, pause) if slots else NO_SAVES
        jumps = np.bool_(self.position.jumps is not None)
        return Outset(self.u, jumps, tail, np.int64(pause), saves)

    def _saves(self, times: list[float], options: Options, pause: int) -> Saves:
        blocks, weights = np.full(options.slots, -1), np.zeros((options.slots, options.block + 1))
        before, left = 0, self.position.left
        for slot, t in enumerate(times):
            steps = (t - self.t) / self.k
            size = int(options.steps_in_block(left - before))
            while steps > before + size + self._slack:
                before += size
                if before >= min(left, pause):
                    return Saves(blocks, weights)
                size = int(options.steps_in_block(left - before))
            levels, of_levels = interpolation(size, np.clip(steps - before, 0, size), options.grain)
            blocks[slot], weights[slot, levels] = before, of_levels
        return Saves(blocks, weights)

    @property
    def _slack(self) -> float:
        """The part of a step within which two times differ only by rounding."""
        return _SAME_TIME * self.configuration.final_time / self.k

    def clock(self, most: int = MAX_STEPS) -> Clock:
        position = self.position
        stop = min(position.planned, position.done + most)
        done, last = np.array([position.done, stop], np.int64)
        origin, k, earliest, latest = np.array([position.origin, self.k, *self.readable])
        return Clock(origin, k, done, last, earliest, latest)

    def step_times(self, count: int) -> np.ndarray:
        return self.position.origin + (self.position.done + np.arange(count + 1)) * self.k

    def measure_misfits(self, count: int, envelope: Array) -> list[Misfit]:
        """The data's misfits over the next `count` steps, and at the start that of `u0` too."""
        meter, times = self.discretisation.meter, self.step_times(count)
        misfits = [meter.initial] if self.history.steps == 0 else []
        misfits += meter.in_space(times[0], times[-1], envelope)
        return misfits + meter.in_time(times, self.readable, envelope)

    def accept(self, stepped: Stepped, misfits: list[Misfit] | None = None) -> None:
        """Book the steps that a call took, and raise if it stopped at something not finite.

        A cohort raises before it books anything, so that its rows can be taken one by one.
        """
        taken, envelope, records = int(stepped.taken.min()), stepped.envelope, stepped.records
        meter, totals = self.discretisation.meter, self.misfit_totals
        if not np.isfinite(stepped.u).all() or (self.setup.data.shape and stepped.tripped.any()):
            raise self.overflow()
        if taken:
            misfits = self.measure_misfits(taken, envelope) if misfits is None else misfits
            self.charge_misfits(misfits)
            totals.wall_mass = np.maximum(totals.wall_mass, meter.wall_mass(envelope))
            self.enter(Charge.WINDOW, self.window_charge(taken, envelope))
            self.enter(Charge.ROUNDING, self.rounding_charge(taken * self.k, envelope))
            if self.setup.is_window:
                totals.rim_norm = max(totals.rim_norm, meter.window_ends(envelope)[1])
            self.u, saved = stepped.u, iter(stepped.saved[: stepped.filled.min()])
            self.book(records[:, :taken], partial(self._wave_after, stepped, saved), steady=True)
        if stepped.refused.any() and not np.isfinite(records[:, taken]).all():
            raise self.overflow()

    def enter(self, charge: Charge, amount: Scalar) -> None:
        self.ledger = self.ledger.enter(charge, amount)

    def window_charge(self, steps: int, envelope: Array) -> float:
        """What the wave at the rim of a moving window costs in these steps.

        Its largest norm there counts twice: at the start, and at the time of interest.
        """
        if not self.setup.is_window:
            return 0.0
        rate, norm = self.discretisation.meter.window_ends(envelope)
        return steps * self.k * rate + 2 * max(norm - self.misfit_totals.rim_norm, 0)

    def rounding_charge(self, duration: float, envelope: Array) -> Any:
        norm = np.sqrt(self.start.mass)
        return self.discretisation.meter.rounding(self.t, self.t + duration, envelope, norm)

    def charge_misfits(self, misfits: list[Misfit]) -> None:
        for misfit in misfits:
            if not np.isfinite(misfit.effect).all():
                place = f"{misfit.variable} = {np.max(misfit.place):.6g}"
                raise failure(f"the {misfit.name} is not finite near {place}")
        for misfit in misfits:
            self.misfit_totals.note(misfit)
            self.enter(Charge.MISFIT, misfit.effect)

    def book(self, records: Records, wave_after: Callable[[float], Wave], *, steady: bool) -> None:
        """Enter steps that ended in `self.u` in the ledger and the history, and move on in time.

        `wave_after(n)` is the wave after `n` of them, where `n` need not be whole. The steps are
        `steady` unless they changed the mesh.
        """
        times, k, position = self.step_times(records.shape[1]), self.k, self.position
        if self.history.steps == 0:
            self.enter(Charge.INITIAL_VALUE, self.setup.data.initial_error)
        if position.jumps is not None:
            self.enter(position.jumps, term(records, "jump")[0])
        effects = self.misfit_totals.effects
        in_time = sum(effect for cause, effect in effects.items() if cause.endswith(" in t"))
        others = self.ledger.spent - self.ledger.charged(Charge.STEP) - in_time, in_time
        charge = Charge.STEP if steady else Charge.MESH_CHANGE
        self.ledger, bounds = self.ledger.enter_steps(charge, records)
        records, bounds = np.asarray(records), np.asarray(bounds)
        unknowns = self.discretisation.unknowns
        self.history.add(records, bounds, others, times[1:], k=k, unknowns=unknowns, steady=steady)
        if steady and self.configuration.absorber:
            self.signal = extended(self.signal, times[1:], np.asarray(edge_values(records)))
        for t in self._pending():
            if t > times[-1] + _SAME_TIME * self.configuration.final_time:
                break
            self.save(t, wave_after(min(max((t - times[0]) / k, 0), records.shape[1])))
        position.done += records.shape[1]
        position.jumps, self.defect = None, None
        if position.done == position.planned:
            self.position = Position(position.piece + 1, self.piece[1], jumps=None)
            if not self.finished:
                self.plan(int(self.setup.planned_steps[self.position.piece]))
            if not self.finished and self.t in self.setup.time_jumps:
                self.position.jumps = Charge.TIME_BREAKPOINT
                self.enter(Charge.TIME_BREAKPOINT, term(records, "space_peak")[-1])

    def move_to(self, disc: Discretisation) -> None:
        """Go on with the same mesh, padded to another capacity."""
        self.discretisation, self.u = disc, resized(self.u, disc.space.basis.rows)
        self.defect = None if self.defect is None else resized(self.defect, disc.capacity)

    def save(self, t: float, wave: Wave) -> None:
        """Keep the wave at this time, with the phase of the energy shift put back."""
        phase = np.exp(-1j * self.discretisation.shift * t)
        self.waves[t] = replace(wave, coefficients=wave.coefficients * phase)

    def overflow(self) -> Ending:
        cause = "overflow, or data that are not finite"
        return failure(f"{cause}, in the steps after t = {self.t:.6g}")

    def _pending(self) -> list[float]:
        return sorted({*self.configuration.times, *self.compared_times} - self.waves.keys())

    def _wave_after(self, stepped: Stepped, saved: Iterator[Array], steps: float) -> Wave:
        """Is called for the saved times in turn. They come from the slots while those last."""
        if (u := next(saved, None)) is None and steps >= stepped.taken.min() - self._slack:
            u = stepped.u
        if u is None:
            before, measured = stepped.block.reshape(2, -1)[:, 0].tolist()
            grain = PANEL if self.setup.panels else 1
            levels, weights = interpolation(measured, max(steps - before, 0), grain)
            parts = np.tensordot(weights, stepped.levels[:, :, levels], (0, 2))
            u = parts[:, 0] + 1j * parts[:, 1]
        return self.discretisation.wave(u)


def start_run(disc: Discretisation, u: Array | None = None) -> Run:
    """Begin with the projection of the initial value, unless `u` is given."""
    setup, row, space = disc.setup, disc.configuration, disc.space
    projected, samples = disc.projected_initial
    u = projected if u is None else u
    now = inside(0, setup.time_cuts[1], row.final_time)[0]
    first, values = disc.invariants(u, now), space.basis.evaluate(u)
    if not np.isfinite(first).all():
        raise failure("overflow, or a potential that is not finite, at t = 0")
    data, shift = setup.data, first.mean_energy
    if row.energy_shift != "auto":
        shift = data.rows.setting(lambda row: row.energy_shift).reshape(data.shape)[()]
    if row.energy_shift == "auto" and row.to_tolerance and setup.problem.time_dependent:
        # The potential at the start may be that of a short pulse, so take its median over time.
        times = row.final_time * (np.arange(_SHIFT_SAMPLES) + 0.5) / _SHIFT_SAMPLES
        g = disc.equation.g(space.grid, np.append(now, times)).real
        means = np.tensordot(space.grid.weights * np.abs(values) ** 2, g) / (first.mass or 1)
        shift += float(np.nan_to_num(np.median(means[1:]) - means[0]))
    disc.shift_by(shift)
    defect, walls = samples - values, data.initial(disc.nodes[[0, -1]])
    at_wall = np.abs(np.diff(walls, axis=0) if row.periodic else walls).max(axis=0)
    largest = np.abs(samples).max(axis=(0, 1))
    start = AtStart(*first, at_wall / np.where(largest, largest, 1))
    for_observables = row.adaptive and row.adaptive.target == "observables"
    rate_weight = row.values["eps"] if for_observables else 1.0
    most_rows = _ADAPTIVE_ROWS if row.adaptive else _UNIFORM_ROWS
    history = History.start(row.final_time, rate_weight, most_rows, disc.norm(defect))
    position = Position(planned=int(setup.planned_steps[0]))
    ledger = Ledger(np.zeros((len(Charge), *data.shape)))
    run = Run(disc, u, defect, start=start, position=position, history=history, ledger=ledger)
    run.save(0.0, disc.wave(u))
    return run
