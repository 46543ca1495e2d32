"""The start of a run to a tolerance: its first mesh, its first step, and a cut of rough data."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from jaxschro.notices import Code, Notice
from jaxschro.scheme.options import PANEL
from jaxschro.solvers.adaptive.controller import MARGIN, Controller, Memory
from jaxschro.solvers.adaptive.smoothing import SHARP, LowPass
from jaxschro.solvers.tolerance.budget import SPACE_SHARE, misfit_share
from jaxschro.solvers.tolerance.data_mesh import Misfits, felt_by_wave, refined_for
from jaxschro.solvers.tolerance.roughness import CUT, deep_cut, may_be_rough
from jaxschro.space.bisection import Bisection

_FIRST_SMOOTHING, _FIRST_MISFIT = 0.01, 0.03  # parts of the tolerance
MESH_AIM = 0.4
_REACHABLE = 3e-11  # of the norm, on easy problems


@dataclass
class ToleranceMemory(Memory):
    tolerance: float = 0.0  # if it is lower than the one asked for
    floor: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # marks that the data need
    centre: float | None = None  # of the energies that a deep cut keeps
    cut_share: float = CUT
    rounding_rate: float = 0.0  # what rounding is expected to take in a unit of time
    margin: float = 2 * MARGIN
    changed_at: float = 0.0
    changed_after: int = 0  # steps
    careful: float = 0.0  # steps do not grow before this time
    # Since the last step: the marks, nodes and coefficients that it ended with; the lowest errors.
    before: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    best: float = np.inf
    futile: int = 0
    best_in_time: float = np.inf
    futile_in_time: int = 0
    cleanings: int = 0  # of noise that shorter steps did not help against


class ToleranceStart(Controller[ToleranceMemory]):
    memory_type = ToleranceMemory

    @property
    def power(self) -> int:
        """Of the step, in its error. Above order 2 the panels' own may set the pace."""
        return 2 if self.order == 2 else PANEL

    @property
    def tolerance(self) -> float:
        """What is left of it beside the error that the initial value brings along."""
        assert self.settings.tolerance is not None
        return (self.memory.tolerance or self.settings.tolerance) - self.setup.data.initial_error

    def begin(self) -> None:
        memory, norm, carried = self.memory, self.setup.data.norm, self.setup.data.initial_error
        if self.tolerance <= 0.05 * carried:
            raise self.stop(
                f"the initial value is itself known only to {carried:.1e}; about {2 * carried:.0e} "
                "can be reached"
            )
        if self.tolerance > norm / 2 > 0 and "source" not in self.problem.data:
            # It was most likely meant as a part of the norm.
            memory.tolerance = carried + min(self.tolerance, 0.01 if norm < 0.1 else 0.5) * norm
        if self.tolerance < _REACHABLE / 30 * norm:
            raise self.stop(
                f"the tolerance lies below the rounding; {_REACHABLE * norm:.0e} can be reached at "
                "best"
            )
        memory.floor = self.mesh.marks
        if not (may_be_rough(self.setup, self.tolerance) and self._cut_high_energies()):
            self.adapt_initial_mesh(
                MESH_AIM * SPACE_SHARE * self.tolerance, 1.0, self._floor(), self.memory.margin
            )
        self._start_on(self.mesh)
        self.set_step(self._first_step())

    def warnings(self) -> list[Notice]:
        if not self.memory.tolerance:
            return []
        return [
            Notice(
                Code.TOLERANCE,
                "it is absolute, and the wave's norm is only "
                f"{self.setup.data.norm:.3g}, so {self.tolerance:.3g} was taken in its place.",
            )
        ]

    def _cut_high_energies(self) -> bool:
        """Resolve the data, and choose a deep cut if that pays."""
        memory, end, goal = (
            self.memory,
            self.configuration.final_time,
            _FIRST_MISFIT * self.tolerance,
        )
        self.mesh = self._raise_floor(lambda it: [it.initial], goal)
        self.restart(self.discretisation_for(self.mesh, padded=False))
        misfits = felt_by_wave(self.run.discretisation, np.abs(self.run.u) ** 2, 0, end, ahead=True)
        self.mesh = self._raise_floor(misfits, misfit_share(self.setup) / 4 * self.tolerance)
        self.restart(self.discretisation_for(self.mesh, padded=False))
        self.adapt_initial_mesh(goal, 0, self._floor())
        if (cut := deep_cut(self.run, self.tolerance)) is None:
            return False
        if cut.reachable is not None:
            raise self.stop(
                "the wave holds frequencies too high for this tolerance, through a jump or a "
                "narrow feature of the data, or the initial value at a wall; about "
                f"{cut.reachable:.1g} can be reached"
            )
        memory.centre, memory.cutoff, memory.sharpness = cut.centre, cut.cutoff, SHARP
        memory.cut_share = cut.share
        # Cells far shorter than the waves that are left would only add rounding.
        surplus = np.floor(np.log2(cut.shortest_wave / 20 / np.diff(self.mesh.nodes))).clip(0)
        self.mesh = self.mesh.with_levels((self.mesh.levels - surplus.astype(int)).clip(0)).union(
            self._floor()
        )
        return True

    def _raise_floor(self, misfits: Misfits, goal: float) -> Bisection:
        """Returns the present mesh with what was added."""
        needed = refined_for(
            misfits, goal, self.mesh, partial(self.discretisation_for, padded=False)
        )
        self.memory.floor = needed.union(self._floor()).marks
        return self.mesh.union(needed)

    def _first_step(self) -> float:
        """From the error of a wave with a normal spread of frequencies."""
        run, power = self.run, self.power
        frequency = np.hypot(*run.discretisation.frequencies(run.u, run.data_time))
        constant = 1 / 3 if power == 2 else 600
        growth = constant * np.sqrt(run.start.mass) * frequency * self.configuration.final_time
        k = (self.tolerance / growth) ** (1 / power) / frequency if growth else np.inf
        if self.memory.sharpness == SHARP:
            k = min(k, 1 / self.memory.cutoff) if self.memory.cutoff else k
        return (
            min(k, run.k)
            if power == 2 or self.configuration.steps > 100 + len(self.configuration.time_cuts)
            else k
        )

    def _floor(self) -> Bisection:
        return Bisection(self.mesh.roots, self.memory.floor)

    def _start_on(self, mesh: Bisection) -> None:
        discretisation = self.run.discretisation
        if (
            self.solver != "host"
            or not np.array_equal(mesh.marks, self.mesh.marks)
            or discretisation.cells != mesh.cells
        ):
            discretisation = self.discretisation_for(mesh)
        self.mesh, memory, u = mesh, self.memory, discretisation.projected_initial[0]
        if memory.centre is None:
            u = self.smoothed(
                discretisation, u, self.run.data_time, _FIRST_SMOOTHING * self.tolerance
            )
        else:
            low_pass = LowPass(discretisation, u, self.run.data_time, SHARP, memory.centre)
            u, _ = low_pass.within(memory.cut_share * self.tolerance, memory.cutoff)
        self.restart(discretisation, u)
