"""Rough seconds on one core. Only their ratios matter: they decide when "auto" gives up."""

from dataclasses import dataclass

import numpy as np

from jaxschro.solvers.modes.basis import Basis
from jaxschro.solvers.modes.evolution.driven import stages_for
from jaxschro.solvers.modes.family import Family, Unsuited
from jaxschro.solvers.modes.guess import Guess

MOST_MODES = 1200  # the work that is done once grows like their cube
_STAKE = 0.5  # of the time that splines would take, which may go to finding a basis
_SPLINE_ROW, _SPLINE_WORK = 0.15, 1.2e-4  # for a row, and for each mode and radian of its run
_NARROW, _WINDOW_MODES = 3, 60  # the crowding up to which a moving window serves, and its size
_EIGENSOLVER, _SAMPLES = 4e-9, 1.5e-8  # times modes cubed; times cells and modes squared
_SETTING_UP, _HANDLING = 0.015, 2e-4  # a basis; a row
_DIAGONALISING, _SQUARING = 1e-9, 3e-8  # for each matrix, times modes cubed
_ITERATION, _PRODUCT, _ENTRY = 5e-5, 2e-10, 3e-8  # for each; each multiplication; each amplitude


@dataclass
class Budget:
    """Counts the seconds that modes take, and ends them where splines would be done sooner."""

    spline_row: float  # infinite if there is nothing to fall back on
    rows: int  # that are not yet solved
    spent: float = 0.0

    def spend(self, seconds: float) -> None:
        """On finding a basis."""
        self.spent += seconds
        if self.spent > _STAKE * self.spline_row * self.rows:
            raise Unsuited("splines should be faster")

    def require_faster(self, seconds: float, rows: int) -> None:
        if seconds > self.spline_row * rows:
            raise Unsuited("splines should be faster")


def spline_seconds(family: Family, guess: Guess) -> float:
    """For each row."""
    modes, radians = guess.modes, guess.bandwidth * family.ends.mean()
    if family.first.frame == "auto" and guess.crowding < _NARROW and modes > 4 * _WINDOW_MODES:
        modes, radians = _WINDOW_MODES, radians * _WINDOW_MODES / modes
    return float(_SPLINE_ROW + _SPLINE_WORK * modes * radians)


def basis_seconds(modes: float, cells: float) -> float:
    return _SETTING_UP + modes**2 * (_EIGENSOLVER * modes + _SAMPLES * cells)


def static_seconds(family: Family, modes: float, rows: np.ndarray) -> float:
    """Rows with one potential share the work on its matrix. It is nothing for driven rows."""
    if family.is_driven:
        return 0.0
    matrices = np.unique(family.coefficients(rows, np.zeros(())), axis=1).shape[1]
    return matrices * modes**3 * (_DIAGONALISING if family.statistics.is_real.all() else _SQUARING)


def iteration_seconds(basis: Basis, rows: int) -> float:
    entries = rows * basis.count * stages_for(basis.family.tolerances.min())
    return _ITERATION + entries * (_ENTRY + _PRODUCT * basis.count * basis.active.size)


def row_seconds(basis: Basis) -> float:
    """Up to a factor that is the same for all of a family's bases."""
    if basis.family.is_driven:
        return iteration_seconds(basis, 2) - iteration_seconds(basis, 1)
    return _HANDLING + _DIAGONALISING * basis.count**3
