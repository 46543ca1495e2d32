"""Rough seconds on one core, whose ratios decide when "auto" gives up; and the memory of a tile."""

from dataclasses import dataclass

import numpy as np

from jaxschro.solvers.modes.basis import Basis
from jaxschro.solvers.modes.evolution.driven import stages_for
from jaxschro.solvers.modes.family import Family, Unsuited
from jaxschro.solvers.modes.guess import Guess

MOST_MODES, MOST_MODES_IN_ALL = (
    1200,
    2400,
)  # on a surface; the work that is done once grows like their cube
# Of the time that splines should take: what a basis may be expected to cost, and may then cost.
_FIRST_STAKE, _STAKE = 0.5, 0.8
_USUAL_EXCESS, _USUAL_CELLS = 1.5, 2.7  # a basis's modes over the first guess; its cells for each
_WITH_RESPONSES = 5  # the factor on its cost, since they need a finer mesh and a second try
_SPLINE_ROW, _SPLINE_RADIAN = 0.04, 3e-3  # for a row, and for each radian of its run
_LONG_MESH = 300  # modes, whose mesh doubles the time of a step
_ROUGHNESS = 3  # the factor on the steps under an absorber, or on rough data
# Below this tolerance, the steps of a wave that starts on a jump grow like this power.
_EASY_TOLERANCE, _JUMP_POWER = 1e-2, 1.5
_NARROW, _WINDOW_MODES = 3, 60  # the crowding up to which a moving window serves, and its size
_EIGENSOLVER = 4e-9  # times modes cubed
_SAMPLING, _INNER_PRODUCT = 1.5e-6, 3e-9  # times cells and modes; times cells and modes squared
_SETTING_UP, _HANDLING = 0.01, 2e-4  # a basis; a row
_DIAGONALISING, _SQUARING = 1e-9, 6e-8  # for each matrix, times modes cubed
_ITERATION, _PRODUCT, _ENTRY = 5e-5, 2e-10, 3e-8  # for each; each multiplication; each amplitude
# Bytes for each row. On the host: for each entry of its matrix, or each amplitude if it is driven.
_HOST_ENTRY_BYTES, _HOST_AMPLITUDE_BYTES = 100, 1000
# In compiled code, as `.ci/card` checks: for each entry of a Gram matrix, for each driven
# amplitude, for each mode under an absorber, and for each value that is saved or sampled.
_GRAM_BYTES, _AMPLITUDE_BYTES, _ABSORBING_BYTES, _VALUE_BYTES = 28, 240, 400, 32
_STATIC_TILE = 512  # rows that are solved and handed in together
# Taking the answers copies a tile's saved amplitudes several times, but has a cost for each tile.
_SAVED_IN_A_TILE, _LEAST_STATIC_TILE = 500_000, 64
_DRIVEN_TILE = {"host": 2**17, "compiled": 2**21}  # amplitudes at a panel's stages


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

    def drive_has_filled(self, basis: Basis, guess: Guess) -> None:
        """The wave has reached the top of this basis, so time steps would have to follow it too."""
        heated = guess._replace(
            modes=basis.count, bandwidth=np.ptp(basis.energies) / 2, crowding=np.inf
        )
        self.spline_row = max(self.spline_row, spline_seconds(basis.family, heated))

    def require_faster(self, seconds: float, rows: int) -> None:
        if seconds > self.spline_row * rows:
            raise Unsuited("splines should be faster")


def spline_seconds(family: Family, guess: Guess) -> float:
    """For each row."""
    modes, radians = guess.modes, guess.bandwidth * family.ends.mean()
    if family.first.frame == "auto" and guess.crowding < _NARROW and modes > 4 * _WINDOW_MODES:
        modes, radians = _WINDOW_MODES, radians * _WINDOW_MODES / modes
    if family.first.absorber or len(family.cuts) > 2:
        radians *= _ROUGHNESS
    if guess.lies_on_jump:
        radians *= max(1, _EASY_TOLERANCE / family.tolerances.min()) ** _JUMP_POWER
    return float(_SPLINE_ROW + _SPLINE_RADIAN * radians * (1 + modes / _LONG_MESH))


def budget_for(family: Family, guess: Guess) -> Budget:
    """Raises `Unsuited` if a basis is not worth trying."""
    budget, modes = Budget(spline_seconds(family, guess), len(family.rows)), guess.modes
    modes *= _USUAL_EXCESS
    expected = basis_seconds(family, modes, _USUAL_CELLS * modes)
    if not family.is_driven and family.has_rough_terms(
        np.flatnonzero(family.statistics.amplitudes)
    ):
        expected *= _WITH_RESPONSES
    expected += static_seconds(family, modes, np.arange(budget.rows))
    budget.require_faster(expected / _FIRST_STAKE, budget.rows)
    return budget


def basis_seconds(family: Family, modes: float, cells: float) -> float:
    matrices = 1 + 2 * np.count_nonzero(family.statistics.amplitudes)
    on_the_mesh = cells * modes * (_SAMPLING + _INNER_PRODUCT * modes * matrices)
    return float(_SETTING_UP + _EIGENSOLVER * modes**3 + on_the_mesh)


def static_seconds(family: Family, modes: float, rows: np.ndarray) -> float:
    """Rows with one potential share the work on its matrix. It is nothing for driven rows."""
    if family.is_driven:
        return 0.0
    coefficients = family.coefficients(rows, np.zeros(()))
    if family.is_conservative:
        return np.unique(coefficients, axis=1).shape[1] * _DIAGONALISING * modes**3
    runs = np.unique(np.vstack([coefficients, family.ends[rows]]), axis=1).shape[1]
    return runs * _SQUARING * modes**3


def iteration_seconds(basis: Basis, rows: int) -> float:
    entries = rows * basis.count * stages_for(basis.family.tolerances.min())
    return _ITERATION + entries * (_ENTRY + _PRODUCT * basis.count * basis.active.size)


def row_seconds(basis: Basis) -> float:
    """Up to a factor that is the same for all of a family's bases."""
    if basis.family.is_driven:
        return iteration_seconds(basis, 2) - iteration_seconds(basis, 1)
    return _HANDLING + _DIAGONALISING * basis.count**3


def row_bytes(basis: Basis, backend: str) -> float:
    family, modes = basis.family, basis.count
    if family.is_driven:
        each = _HOST_AMPLITUDE_BYTES if backend == "host" else _AMPLITUDE_BYTES
        return each * modes * stages_for(family.tolerances.min())
    if backend == "host":
        return _HOST_ENTRY_BYTES * modes**2
    saved = _VALUE_BYTES * modes * len(family.first.times)
    if family.is_conservative:
        grams = 1 + bool(basis.near_walls.size) + 2 * (len(basis.on) > 1)
        return _GRAM_BYTES * grams * modes**2 + saved
    radians = np.ptp(basis.energies) * family.ends.max()  # the edges are sampled about that often
    return float(_ABSORBING_BYTES * modes + _VALUE_BYTES * radians * len(basis.on) + saved)


def rows_in_a_tile(basis: Basis, backend: str, memory: float) -> int:
    """The most that are solved together within so many bytes."""
    family, fitting = basis.family, memory / row_bytes(basis, backend)
    if family.is_driven:
        amplitudes = _DRIVEN_TILE["host" if backend == "host" else "compiled"]
        return int(min(fitting, amplitudes / (basis.count * stages_for(family.tolerances.min()))))
    saving = max(_LEAST_STATIC_TILE, _SAVED_IN_A_TILE / (basis.count * family.saved_counts.max()))
    rows = int(min(fitting, saving, _STATIC_TILE))
    # Compiled code pads a tile to a power of 2.
    return rows if backend == "host" else (1 << rows.bit_length()) // 2
