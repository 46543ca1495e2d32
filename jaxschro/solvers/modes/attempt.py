"""Some rows solved in one basis, with their bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxschro.accounting.ledger import Charge, Ledger
from jaxschro.backend.structs import lazy
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.solvers.modes.basis import ModalBasis
from jaxschro.solvers.modes.evolution.absorbing import evolve_absorbing
from jaxschro.solvers.modes.evolution.driven import evolve_driven
from jaxschro.solvers.modes.evolution.evolved import Evolved, nothing_yet
from jaxschro.solvers.modes.evolution.static import evolve_static
from jaxschro.solvers.modes.start import Projection, project

_ROUNDINGS = 100  # by which a panel, or the step to a saved time, may move the amplitudes


@dataclass(frozen=True, eq=False)
class Attempt:
    """Some rows of a family, evolved in one basis. Its arrays have an entry for each of `rows`."""

    basis: ModalBasis
    rows: np.ndarray  # their numbers in the family
    start: Projection
    evolved: Evolved
    backend: str = "host"

    @property
    def tolerances(self) -> np.ndarray:
        return self.basis.family.tolerances[self.rows]

    @lazy
    def first_gap(self) -> np.ndarray:
        """The distance from the first spline to its reconstruction."""
        return np.linalg.norm(self.basis.weights.gap[:, None] * self.start.amplitudes, axis=0)

    @lazy
    def of_moving(self) -> np.ndarray:
        """What the terms miss of shapes that move. The wave is within its tolerance of `u`."""
        family, rows = self.basis.family, self.rows
        norms = family.initial.norms[rows] + self.tolerances
        return family.standing.misfit * family.ends[rows] * norms

    @lazy
    def ledger(self) -> Ledger:
        basis, start, evolved = self.basis, self.start, self.evolved
        norms, ends = np.linalg.norm(start.amplitudes, axis=0), basis.family.ends[self.rows]
        products = evolved.panels + basis.family.saved_counts[self.rows]
        of_products = UNIT_ROUNDOFF * (_ROUNDINGS * products + 4 * basis.count)
        of_rounding = ends * basis.rounding(self.rows) + of_products + basis.skewness
        charges = {
            Charge.INITIAL_VALUE: start.cut + evolved.dropped + start.carried + self.first_gap,
            Charge.TRUNCATION: evolved.outside,
            Charge.MODES: evolved.residual,
            Charge.STEP: evolved.defect,
            Charge.MISFIT: start.misfit + evolved.misfit + evolved.time_misfit + self.of_moving,
            Charge.ROUNDING: norms * of_rounding,
        }
        ledger = Ledger(np.zeros((len(Charge), self.rows.size)), evolved.gap)
        for charge, amounts in charges.items():
            ledger = ledger.enter(charge, amounts)
        return ledger

    @property
    def passed(self) -> np.ndarray:
        return np.asarray(self.ledger.bound <= self.tolerances)

    @property
    def owed_to_modes(self) -> np.ndarray:
        """The part of the bound that more modes would cut."""
        return self.start.cut + self.evolved.dropped + self.evolved.outside

    @property
    def owed_to_mesh(self) -> np.ndarray:
        evolved = self.evolved
        return self.first_gap + self.start.misfit + evolved.residual + evolved.misfit + evolved.gap

    @property
    def owed_to_panels(self) -> np.ndarray:
        return self.evolved.defect + self.evolved.time_misfit

    @property
    def unavoidable(self) -> np.ndarray:
        """The part of the bound that no larger basis would cut."""
        return np.asarray(
            self.start.carried + self.of_moving + self.ledger.charged(Charge.ROUNDING)
        )


def attempt(
    basis: ModalBasis, rows: np.ndarray, backend: str, passing: Callable[[float, float], None]
) -> Attempt:
    """`passing` hears the part of a driven run that is done, and the iterations that it took."""
    family, start = basis.family, project(basis, rows)
    amplitudes = np.nan_to_num(start.amplitudes, posinf=0, neginf=0)  # the bound keeps the NaN
    if family.is_driven:
        evolved = evolve_driven(basis, rows, amplitudes, backend, passing)
    elif family.is_conservative:
        evolved = evolve_static(basis, rows, amplitudes, backend)
    else:
        evolved = evolve_absorbing(basis, rows, amplitudes, backend)
    return Attempt(basis, rows, start, evolved, backend)


def forecast(basis: ModalBasis, rows: np.ndarray) -> Attempt:
    """As if the amplitudes kept their moduli. It is no bound, but shows a poor basis cheaply."""
    start, evolved = project(basis, rows), nothing_yet(basis, rows.size)
    evolved.occupation = abs(start.amplitudes).T
    rates = np.linalg.norm(np.array(basis.weights)[:2, None] * evolved.occupation, axis=2)
    evolved.residual, evolved.misfit = rates * basis.family.ends[rows]
    return Attempt(basis, rows, start, evolved)
