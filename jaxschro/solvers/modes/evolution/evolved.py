"""What the three ways of evolving amplitudes return."""

from dataclasses import dataclass

import numpy as np

from jaxschro.backend.arrays import power_of_two_from
from jaxschro.problem.rows import groups
from jaxschro.solvers.modes.basis import ModalBasis

HISTORY = 16  # times, evenly spaced, at which the growth of the bound is kept


@dataclass
class Evolved:
    """Arrays have a first axis of rows, but for the amplitudes. Norms are integrated over time."""

    amplitudes: np.ndarray  # (modes, rows, times), at the family's `saved_times`
    occupation: np.ndarray  # (rows, modes): about the largest modulus of each amplitude
    panels: np.ndarray
    absorbed: np.ndarray  # (rows, sides, surfaces)
    growth: np.ndarray  # (rows, HISTORY): the part of the integrals below up to each time
    outside: np.ndarray  # what the terms push out of the basis
    residual: np.ndarray  # what the mesh leaves of the modes' own equation
    misfit: np.ndarray  # what the quadrature misses of the potential in x
    defect: np.ndarray  # what collocation or diagonalising leaves in time
    time_misfit: np.ndarray  # what its nodes miss of the coefficients
    dropped: np.ndarray  # the part of the first amplitudes that was left out
    gap: np.ndarray  # the largest distance from the reconstruction to the spline
    wall_mass: np.ndarray  # near the walls: the largest mean over a panel, or over a static run
    leak: np.ndarray


def nothing_yet(basis: ModalBasis, count: int) -> Evolved:
    """Zeros for so many rows. Over one piece of time, an integral grows at most like a root."""
    growth = np.sqrt(np.arange(1, HISTORY + 1) / HISTORY) * np.ones((count, 1))
    charges = "outside", "residual", "misfit", "defect", "time_misfit", "dropped", "gap"
    return Evolved(
        amplitudes=np.zeros((basis.count, count, basis.family.saved_times.shape[1]), complex),
        occupation=np.zeros((count, basis.count)),
        panels=np.ones(count, int),
        absorbed=np.zeros((count, 2, len(basis.on))),
        growth=growth,
        **{name: np.zeros(count) for name in (*charges, "wall_mass", "leak")},
    )


def deviations(basis: ModalBasis, rows: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the active terms' coefficients, and the exact phase's energy, are from their means.

    They are `(terms, *times, rows)` and `(*times, rows)`.
    """
    family = basis.family
    stray = (family.coefficients(rows, t).T - family.statistics.means).T
    return stray[basis.active], np.tensordot(basis.centres, stray.real, 1)


def alike(basis: ModalBasis, rows: np.ndarray, strays: np.ndarray) -> list[np.ndarray]:
    """The places among these static rows that have one matrix and the same saved times."""
    times = basis.family.rows.labels((), lambda row: (row.times, row.final_time))
    return groups(times[rows], *strays)


def padded(indices: np.ndarray, backend: str) -> np.ndarray:
    """Repeats them up to a power of 2, so that compiled code has few shapes."""
    if backend == "host":
        return indices
    return np.resize(indices, power_of_two_from(indices.size))


def losses(basis: ModalBasis, rows: np.ndarray, in_layers: np.ndarray) -> np.ndarray:
    """Like `Evolved.absorbed`, from the integrals that go with `ModalBasis.in_layers`."""
    integrals = in_layers.reshape(2, -1, rows.size)
    return np.moveaxis(2 * basis.family.strengths[:, None, rows] * integrals, -1, 0)
