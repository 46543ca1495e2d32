"""Solving so that the bound ends below a tolerance: no step that exceeds its share is accepted."""

from dataclasses import replace

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.accounting.misfit import Misfit
from jaxschro.problem.configuration import MAX_STEPS
from jaxschro.results.status import WindowTooSmall
from jaxschro.scheme.advance import MOST_STEPS, Limits, Progress
from jaxschro.scheme.estimates.measure import SHARES
from jaxschro.scheme.options import PANEL, Options
from jaxschro.shapes import Array
from jaxschro.solvers.adaptive.controller import MARGIN, fractions, last_record
from jaxschro.solvers.adaptive.smoothing import SHARP, LowPass
from jaxschro.solvers.tolerance.budget import Budget, misfit_share
from jaxschro.solvers.tolerance.data_mesh import felt_by_wave
from jaxschro.solvers.tolerance.roughness import CUT
from jaxschro.solvers.tolerance.start import MESH_AIM, ToleranceStart
from jaxschro.space.bisection import Bisection
from jaxschro.space.marking import equidistribute
from jaxschro.space.wave import Wave, transfer

_PATIENCE = 4  # refinements in a row that fail to lower the spatial error
_TIME_PATIENCE = 14  # likewise, of shortening the step
_MOST_CLEANINGS = 2
_WINDOW_SHARE = 0.1
_ROUNDING_SHARE = 0.6  # of the tolerance, at most: the steps need the rest
_ROUNDING = 2e-15  # of the norm: what each step adds to the bound at least


class ToleranceController(ToleranceStart):
    @property
    def order(self) -> int:
        return (
            2
            if self.memory.cleanings > _MOST_CLEANINGS and self._may_fall_back
            else self.setup.achieved_order
        )

    @property
    def options(self) -> Options:
        return super().options if self.order > 2 else replace(super().options, order=2)

    @property
    def _may_fall_back(self) -> bool:
        """Frozen potentials leave stiff waves behind if they are rough; Crank-Nicolson does not."""
        return self.configuration.order == "auto" and self.problem.time_dependent

    @property
    def budget(self) -> Budget:
        run, memory = self.run, self.memory
        if run.defect is not None:
            defect = run.discretisation.norm(run.defect)
            promised = defect + run.discretisation.meter.initial.effect
            return Budget(run, self.tolerance, promised + self._rounding_ahead, defect)
        promised = 0 if memory.moved is None else memory.moved + memory.gap
        promised += self._rounding_ahead - self.setup.data.initial_error
        return Budget(run, self.tolerance, promised, 0)

    @property
    def _rounding_ahead(self) -> float:
        return self.memory.rounding_rate * (self.configuration.final_time - self.run.t)

    def begin(self) -> None:
        super().begin()
        end = self.configuration.final_time
        self._foresee_rounding(end, np.abs(self.run.u) ** 2)

    def _foresee_rounding(self, duration: float, envelope: Array) -> None:
        """Sets aside what rounding takes at the rate of this stretch, or stops the run."""
        run, memory = self.run, self.memory
        charge = run.rounding_charge(duration, envelope)
        # A short pulse says nothing of the time after it.
        if self.problem.autonomous or not run.history.steps and duration > run.piece[1] / 2:
            memory.rounding_rate = charge / duration
        total = run.ledger.charged(Charge.ROUNDING) + max(charge, self._rounding_ahead)
        left = self.tolerance + self.setup.data.initial_error * bool(run.history.steps)
        left -= float(run.ledger.spent)
        if total > _ROUNDING_SHARE * self.tolerance or charge > _ROUNDING_SHARE * left:
            raise self.stop(
                "the rounding of the potential and of the phase can move the wave by "
                f"{total:.1e}; about {2 * total / _ROUNDING_SHARE:.0e} can be reached"
            )

    def turn(self) -> None:
        run, memory = self.run, self.memory
        limits, piece, k = self._limits(), run.position.piece, run.k
        progress = self.advance(limits, pause=self._pause)
        misfits = run.inspect(int(progress.taken), progress.envelope) if progress.taken else []
        if not self._data_are_resolved(progress, misfits):
            return
        self._require_window(progress)
        if progress.taken:
            self._foresee_rounding(k * float(progress.taken), progress.envelope)
        if progress.taken and memory.moved is not None and run.position.jumps == Charge.MESH_CHANGE:
            # A change costs about as much as a hundred steps, so frequent ones reach further ahead.
            is_frequent = run.history.steps - memory.changed_after < 100
            memory.margin = float(np.clip(memory.margin * (1.4 if is_frequent else 0.8), MARGIN, 1))
            memory.changed_at, memory.changed_after = run.t, run.history.steps
            self.note_change()
        self.accept(progress, misfits)
        if progress.taken:
            memory.before, memory.futile, memory.futile_in_time = None, 0, 0
            memory.best = memory.best_in_time = np.inf
        if run.finished:
            return
        in_time, in_space = fractions(limits, progress)
        if progress.refused and in_space > 1 and in_time < 4 ** (self.power / 2) * in_space:
            self._refine(progress, limits, in_space)
        elif progress.refused:
            self._shorten(self._worst_in_panel(limits, progress))
        elif progress.tripped:
            self.set_step(k * min(self._step_factor(in_time), 2))
        elif run.position.piece != piece:
            self.set_step(
                max(k, self.setup.longest_step(run.position.piece) / 4) if self.order > 2 else k
            )
        elif (mesh := self._design(progress, limits)).cells < 0.6 * self.mesh.cells:
            self._move_to(mesh)

    def longest_step(self) -> float:
        return min(
            super().longest_step(),
            self.setup.longest_step(min(self.run.position.piece, len(self.setup.time_cuts) - 2)),
        )

    def _step_factor(self, in_time: float) -> float:
        return float((0.95**self.power / max(in_time, 1e-30)) ** (1 / self.power))

    def _worst_in_panel(self, limits: Limits, progress: Progress) -> float:
        """The steps after a refused one were measured too, and would be refused next."""
        taken, measured = int(progress.taken), int(progress.block.sum())
        ahead = progress.records[:, taken : min(measured, taken + 2 * self.options.grain)]
        return float(np.nanmax(limits.time @ ahead))

    def _shorten(self, in_time: float) -> None:
        # Frozen data leave an error of order 4, which falls more slowly than the panels' own.
        power = 5 if self.order == 4 else self.power
        memory, factor = self.memory, max(0.95 * in_time ** (-1 / power), 0.1)
        if in_time > 0.8 * memory.best_in_time:
            memory.futile_in_time, factor = memory.futile_in_time + 1, min(factor, 0.5)
        memory.best_in_time = min(memory.best_in_time, in_time)
        if memory.futile_in_time == 1 and self.run.history.steps and memory.moved is None:
            self._clean()
            factor = 1
        if memory.futile_in_time >= _TIME_PATIENCE:
            raise self._out_of_reach("shorter steps no longer lower the error", memory.best_in_time)
        self.set_step(self.run.k * factor)
        memory.careful = max(memory.careful, self.run.t + 3 * PANEL * self.run.k)

    def _clean(self) -> None:
        """Remove what the steps do not resolve. A jump in time may have left much of that."""
        run, memory = self.run, self.memory
        part = 0.02
        if run.position.jumps == Charge.TIME_BREAKPOINT:
            part = max(part, CUT / np.count_nonzero(self.setup.time_jumps >= run.t))
        else:
            memory.cleanings += 1
        memory.before = (
            self.mesh.marks,
            run.discretisation.nodes,
            run.discretisation.wave(run.u).coefficients,
        )
        u, cutoff = LowPass(run.discretisation, run.u, run.data_time, SHARP).within(
            part * self.budget.spendable, 1 / run.k
        )
        memory.cutoff = cutoff or memory.cutoff
        self.jump_to(
            run.discretisation,
            u,
            run.discretisation.wave(run.u).distance(run.discretisation.wave(u)),
            Charge.FILTER,
        )

    def _out_of_reach(self, what: str, excess: float) -> Exception:
        return self.stop(
            f"{what}, through rounding or data that are too rough; about "
            f"{3 * excess * self.tolerance:.0e} may be within reach"
        )

    def _limits(self) -> Limits:
        run, budget = self.run, self.budget
        steps_left = (self.configuration.final_time - run.t) / run.k
        if budget.spendable <= 0:
            raise self.stop("the initial value and the mesh changes used up the tolerance")
        # Only on steady data does the present step foretell the later ones.
        if (
            self.problem.autonomous
            and (least := _ROUNDING * np.sqrt(run.start.mass) * steps_left) > budget.spendable
        ):
            raise self._out_of_reach("the steps are too many", least / budget.spendable)
        if self.problem.autonomous and steps_left > MAX_STEPS:
            raise self.stop(f"the tolerance needs more than {MAX_STEPS:,} steps")
        may_grow = self.can_lengthen() and run.t >= self.memory.careful
        return budget.limits(0.8**self.power if may_grow else -1)

    @property
    def _pause(self) -> int:
        """A wave that leaves its window loses the steps of that call."""
        return 4 * PANEL if self.setup.is_window else MOST_STEPS

    def _require_window(self, progress: Progress) -> None:
        run = self.run
        charge = run.window_charge(int(progress.taken), progress.envelope) if progress.taken else 0
        if charge > _WINDOW_SHARE * self.budget.spendable:
            raise WindowTooSmall(run.t)

    def _data_are_resolved(self, progress: Progress, misfits: list[Misfit]) -> bool:
        """If not, these steps are dropped, and the step or the mesh is refined."""
        run, rate = self.run, self.budget.rate
        later = [it for it in misfits if it.name != "initial value"]
        in_x, in_t = (sum(it.effect for it in later if it.variable == name) for name in "xt")
        if not in_x + in_t > misfit_share(self.setup) * rate * run.k * progress.taken:
            return True
        if in_t > in_x:
            self.memory.careful = run.step_times(int(progress.taken))[-1]
            self.set_step(run.k / 2)
            return False
        duration = run.k * float(progress.taken)
        felt = felt_by_wave(run.discretisation, progress.envelope, run.t, run.t + duration)
        mesh = self._raise_floor(felt, misfit_share(self.setup) / 4 * rate * duration)
        if mesh.cells == self.mesh.cells:
            raise self._out_of_reach(
                "no mesh resolves the data",
                in_x / (misfit_share(self.setup) * rate * duration),
            )
        self._move_to(mesh)
        return False

    def _design(self, progress: Progress, limits: Limits) -> Bisection:
        rate, peak, jump = limits.space @ last_record(progress)
        squares = np.full(self.mesh.cells, 1e-200)
        for name, fraction in (
            ("space_flat", rate),
            ("gap", max(peak, jump * (self.run.defect is None))),
        ):
            shares = progress.shares[SHARES.index(name), self.run.discretisation.meter.cells]
            squares += fraction**2 * shares / (shares.sum() or 1)
        mesh = equidistribute(
            self.mesh, squares, self.configuration.degree, MESH_AIM, self.memory.margin
        )
        return mesh.union(self._floor())

    def _refine(self, progress: Progress, limits: Limits, in_space: float) -> None:
        memory, mesh = self.memory, self._design(progress, limits)
        if memory.best < np.inf:
            mesh = mesh.union(self.mesh)
        memory.futile = 0 if in_space < 0.9 * memory.best else memory.futile + 1
        memory.best = min(memory.best, in_space)
        # So close to the rounding, finer cells that do no better will do worse.
        if memory.futile >= (2 if self.tolerance**2 < 1e-14 * self.run.start.mass else _PATIENCE):
            raise self._out_of_reach("refining no longer lowers the spatial error", memory.best)
        self._move_to(mesh)

    def _move_to(self, mesh: Bisection) -> None:
        """Project and smooth. The reconstruction jumps, and the bound pays for it once."""
        run, memory, k = self.run, self.memory, self.run.k
        if run.history.steps == 0:
            return self._start_on(mesh)
        if memory.before is None:
            self.pay_for_move()
            memory.before = (
                self.mesh.marks,
                run.discretisation.nodes,
                run.discretisation.wave(run.u).coefficients,
            )
        old, wave, memory.moved = (
            Bisection(mesh.roots, memory.before[0]),
            Wave(*memory.before[1:], self.configuration.periodic),
            None,
        )
        elapsed, left = run.t - memory.changed_at, self.configuration.final_time - memory.changed_at
        budget = self.budget
        allowed = min(memory.gap + 0.03 * budget.spendable * elapsed / left, budget.unspent / 8)
        for candidate in (mesh, mesh.union(old)):
            discretisation = self.discretisation_for(candidate)
            u = self.smoothed(
                discretisation,
                transfer(wave, discretisation.nodes, discretisation.space),
                run.data_time,
                allowed,
            )
            moved = wave.distance(discretisation.wave(u))
            if moved <= 3 * allowed:
                break
        self.mesh = candidate
        self.jump_to(discretisation, u, moved, Charge.MESH_CHANGE)
        self.set_step(k)


TOLERANCE = ToleranceController
