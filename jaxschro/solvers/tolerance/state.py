"""What a run to a tolerance carries from one turn to the next."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxschro.scheme.options import PANEL
from jaxschro.solvers.adaptive.meshes import MARGIN
from jaxschro.solvers.adaptive.state import AdaptiveState, Patience
from jaxschro.solvers.tolerance.roughness import CUT
from jaxschro.space.meshes.bisection import Bisection


class LastChange(NamedTuple):
    """The time and the step of the last mesh change, and the margin that the next mesh gets."""

    t: float = 0.0
    step: int = 0
    margin: float = 2 * MARGIN


@dataclass(frozen=True)
class ToleranceState(AdaptiveState):
    lowered_tolerance: float = 0.0  # if the one asked for is too large for the wave
    floor: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # marks that the data need
    cut_centre: float | None = None  # of the energies that a cut of rough data keeps
    cut_share: float = CUT
    rounding_rate: float = 0.0  # what rounding is expected to take in a unit of time
    no_growth_until: float = 0.0  # Steps do not grow before this time.
    in_time: Patience = Patience()
    last_change: LastChange = LastChange()
    # The marks, nodes and coefficients after the last step, kept while a jump is pending.
    before_jump: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    @property
    def floor_mesh(self) -> Bisection:
        return Bisection(self.mesh.roots, self.floor)

    @property
    def power(self) -> int:
        """The power of `k` in a step's error. Above order 2 that of the panels sets the pace."""
        return 2 if self.order == 2 else PANEL

    @property
    def tolerance(self) -> float:
        """What is left of the tolerance beside the error that the initial value brings along."""
        assert self.settings.tolerance is not None
        whole = self.lowered_tolerance or self.settings.tolerance
        return whole - self.run.setup.data.initial_error
