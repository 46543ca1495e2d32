"""The work of modes, in the unit of a `Tally`, and the memory of a tile."""

import numpy as np

from jaxschro.backend.arrays import power_of_two_up_to
from jaxschro.solvers.modes.basis import ModalBasis
from jaxschro.solvers.modes.evolution.driven import stages_of
from jaxschro.solvers.modes.families.family import Family

OF_A_FAMILY, OF_A_ROW = 1e-2, 5e-5  # to look at the data
_EIGENSOLVER = 4e-9  # times modes cubed
_SAMPLING, _INNER_PRODUCT = 1.5e-6, 3e-9  # times cells and modes; times cells and modes squared
_SETTING_UP, _HANDLING = 0.01, 2e-4  # a basis; a row
_DIAGONALISING, _SQUARING = 1e-9, 6e-8  # for each matrix, times modes cubed
_ITERATION, _PRODUCT, _ENTRY = 5e-5, 1.2e-10, 1.8e-8  # an iteration; a product; an amplitude
# Bytes for each row. On the host: for each entry of its matrix, or each amplitude if it is driven.
_HOST_ENTRY_BYTES, _HOST_AMPLITUDE_BYTES = 100, 1000
# In compiled code, as `.ci/card` checks: for each entry of a Gram matrix, for each driven
# amplitude, for each mode under an absorber, and for each value that is saved or sampled.
_GRAM_BYTES, _AMPLITUDE_BYTES, _ABSORBING_BYTES, _VALUE_BYTES = 28, 240, 400, 32
_STATIC_TILE = 512  # rows that are solved and handed in together
# Taking the answers copies a tile's saved amplitudes several times, but has a cost for each tile.
_SAVED_IN_A_TILE, _LEAST_STATIC_TILE = 500_000, 64
_DRIVEN_TILE = {"host": 2**17, "compiled": 2**21}  # amplitudes at a panel's stages


def basis_work(family: Family, modes: float, cells: float) -> float:
    matrices = 1 + 2 * np.count_nonzero(family.statistics.amplitudes)
    on_the_mesh = cells * modes * (_SAMPLING + _INNER_PRODUCT * modes * matrices)
    return float(_SETTING_UP + _EIGENSOLVER * modes**3 + on_the_mesh)


def static_work(family: Family, modes: float, rows: np.ndarray) -> float:
    """Rows with one potential share the work on its matrix. Driven rows count theirs later."""
    if family.is_driven or not rows.size:
        return _HANDLING * rows.size
    coefficients = family.coefficients(rows, np.zeros(()))
    if family.is_conservative:
        distinct, each = np.unique(coefficients, axis=1), _DIAGONALISING
    else:
        distinct, each = np.unique(np.vstack([coefficients, family.ends[rows]]), axis=1), _SQUARING
    return _HANDLING * rows.size + distinct.shape[1] * each * modes**3


def iteration_work(basis: ModalBasis, rows: int) -> float:
    entries = rows * basis.count * stages_of(basis.family)
    return _ITERATION + entries * (_ENTRY + _PRODUCT * basis.count * basis.active.size)


def row_work(basis: ModalBasis) -> float:
    """The work of one more row, up to a factor that is the same for all of a family's bases."""
    if basis.family.is_driven:
        return iteration_work(basis, 2) - iteration_work(basis, 1)
    return _HANDLING + _DIAGONALISING * basis.count**3


def row_bytes(basis: ModalBasis, backend: str) -> float:
    family, modes = basis.family, basis.count
    if family.is_driven:
        each = _HOST_AMPLITUDE_BYTES if backend == "host" else _AMPLITUDE_BYTES
        return each * modes * stages_of(family)
    if backend == "host":
        return _HOST_ENTRY_BYTES * modes**2
    saved = _VALUE_BYTES * modes * len(family.first.times)
    if family.is_conservative:
        grams = 1 + bool(basis.near_walls.size) + 2 * (len(basis.on) > 1)
        return _GRAM_BYTES * grams * modes**2 + saved
    radians = np.ptp(basis.energies) * family.ends.max()  # the edges are sampled about that often
    return float(_ABSORBING_BYTES * modes + _VALUE_BYTES * radians * len(basis.on) + saved)


def rows_in_a_tile(basis: ModalBasis, backend: str, memory: float) -> int:
    """The most that are solved together within so many bytes."""
    family, fitting = basis.family, memory / row_bytes(basis, backend)
    if family.is_driven:
        amplitudes = _DRIVEN_TILE["host" if backend == "host" else "compiled"]
        return int(min(fitting, amplitudes / (basis.count * stages_of(family))))
    saving = max(_LEAST_STATIC_TILE, _SAVED_IN_A_TILE / (basis.count * family.saved_counts.max()))
    rows = int(min(fitting, saving, _STATIC_TILE))
    # Compiled code pads a tile to a power of 2.
    return rows if backend == "host" else power_of_two_up_to(rows)
