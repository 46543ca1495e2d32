"""A real potential on a Fourier grid, and the iteration that finds its lowest states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.space.fourier.grid import FourierGrid, outer
from jaxschro.space.fourier.line import squares

_MOST_ITERATIONS = 200
_PATIENCE = 20  # iterations that must halve the residual. Rounding or a narrow band may stall it.
_DEPENDENT = 1e-6  # the square of a direction that the others nearly hold, which is dropped


class GridPairs(NamedTuple):
    energies: np.ndarray
    states: np.ndarray  # (states, points): real values, whose mean square is 1
    residuals: np.ndarray  # on the grid


@dataclass(frozen=True, eq=False)
class GridHamiltonian:
    grid: FourierGrid
    factors: np.ndarray  # for each axis, α on the unit box
    g: np.ndarray  # at the points

    @lazy
    def kinetic(self) -> np.ndarray:
        """The kinetic energy of each mode."""
        lines = zip(self.factors, self.grid.lines, strict=True)
        return np.asarray(outer(np.add, [factor * line.wavenumbers**2 for factor, line in lines]))

    @property
    def reach(self) -> np.ndarray:
        """For each axis, the least kinetic energy beyond its modes."""
        return self.factors * (np.pi * np.array(self.grid.shape)) ** 2

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return self.filtered(self.kinetic, states) + self.g * states

    def filtered(self, factors: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Multiplies their amplitudes. Two real states pass as one complex wave."""
        paired = states[::2] + 0j
        paired[: len(states) // 2] += 1j * states[1::2]
        images = self.grid.values(factors * self.grid.amplitudes(paired))
        return np.stack([images.real, images.imag], axis=1).reshape(-1, self.g.size)[: len(states)]

    def ritz(self, states: np.ndarray) -> GridPairs:
        """The best pairs within their span."""
        states = np.linalg.qr(states.T)[0].T * np.sqrt(self.g.size)
        images = self(states)
        energies, mixtures = np.linalg.eigh(states @ images.T / self.g.size)
        states, images = mixtures.T @ states, mixtures.T @ images
        return GridPairs(energies, states, norms_of(images - energies[:, None] * states))

    def lowest(self, states: np.ndarray, wanted: int, tolerance: float) -> GridPairs:
        """Improves them by Knyazev's LOBPCG, until the `wanted` ones have such small residuals.

        SciPy's waits for all of the states, and may return its start if a spare one is slow.
        """
        energies, states, _ = self.ritz(states)
        images, moves, count = self(states), states[:0], len(states)
        least = [np.inf] * _PATIENCE  # of the largest residual, up to each iteration
        for _ in range(_MOST_ITERATIONS):
            residuals = images - energies[:, None] * states
            least.append(min(least[-1], norms_of(residuals[:wanted]).max()))
            if least[-1] <= tolerance / 2 or least[-1] > least[-1 - _PATIENCE] / 2:
                break
            # The kinetic term and the potential each precondition where they are the larger.
            heights = np.maximum(self.g - energies[-1], 0)
            kinetic = np.median(energies - states**2 @ self.g / self.g.size) + self.factors.min()
            shift = np.sqrt(kinetic * (kinetic + np.median(heights)))
            damping = (1 + heights / shift) ** -0.5
            hints = damping * self.filtered(1 / (self.kinetic + shift), damping * residuals)
            others = _beside(states, _beside(states, np.vstack([hints, moves])))
            basis, images = np.vstack([states, others]), np.vstack([images, self(others)])
            energies, mixtures = np.linalg.eigh(basis @ images.T / self.g.size)
            energies, mixtures = energies[:count], mixtures[:, :count].T
            states, images = mixtures @ basis, mixtures @ images
            moves = mixtures[:, count:] @ others
        return self.ritz(states)


def _beside(states: np.ndarray, others: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the `others` add. A second pass mends the rounding."""
    others = others - others @ states.T / states.shape[1] @ states
    others /= norms_of(others)[:, None] + 1e-300
    sizes, directions = np.linalg.eigh(others @ others.T / states.shape[1])
    return (directions[:, sizes > _DEPENDENT] / np.sqrt(sizes[sizes > _DEPENDENT])).T @ others


def norms_of(values: np.ndarray) -> np.ndarray:
    return np.sqrt(squares(values).mean(axis=-1))
