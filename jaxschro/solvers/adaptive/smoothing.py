"""A low-pass filter in energy, for rough initial data and for the noise that a mesh change leaves.

The steps never damp high frequencies, and the bound pays for them at every step. Removing them
costs their norm once.
"""

import numpy as np

from jaxschro.banded.product import multiply
from jaxschro.shapes import Array
from jaxschro.solvers.stepping.discretisation import Discretisation

GENTLE, SHARP = 8, 32  # orders of the filter
_ATTEMPTS = 12


class LowPass:
    """Butterworth's `1 / (1 + (energy / cutoff)**order)`, about an unshifted `centre`, or the mean.

    Fast waves are set to rest, which under a source is not zero but their static response to it.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        u: Array,
        t: float,
        order: int = GENTLE,
        centre: float | None = None,
    ) -> None:
        self.u, self.order, self.rows, self.space = (
            np.asarray(u),
            order,
            discretisation.rows,
            discretisation.space,
        )
        self.mass, self.hamiltonian = (
            it[:, : self.rows] for it in (discretisation.space.mass, discretisation.hamiltonian(t))
        )
        mean, self.spread = discretisation.frequencies(u, t)
        self.centre = mean if centre is None else centre - discretisation.shift
        self.load, self.source = multiply(self.mass, u[: self.rows]), np.zeros(self.rows, complex)
        if discretisation.equation.source is not None:
            samples = discretisation.equation.f(discretisation.space.grid.x, np.array([t]))[..., 0]
            self.source = (
                1j
                * np.asarray(discretisation.space.basis.load(discretisation.space.grid, samples))[
                    : self.rows
                ]
            )

    def __call__(self, cutoff: float) -> tuple[np.ndarray, float]:
        """What is kept, and the norm of what is removed."""
        poles = np.exp(1j * np.pi * np.arange(1, self.order, 2) / self.order)
        centred = (self.hamiltonian - self.centre * self.mass) / cutoff
        kept = np.zeros_like(self.u)
        for pole in poles:  # partial fractions; the other poles are the conjugates
            loads = [
                part(self.load) + part(self.source) / (cutoff * pole) for part in (np.real, np.imag)
            ]
            parts = self.space.factor(centred - pole * self.mass, "host").solve(
                np.stack(loads, axis=1)
            )
            kept[: self.rows] += (-2 / self.order * pole * parts).real @ np.array([1, 1j])
        removed = (self.u - kept)[: self.rows]
        return kept, float(np.sqrt(abs(np.vdot(removed, multiply(self.mass, removed)))))

    def within(self, allowed: float, cutoff: float) -> tuple[np.ndarray, float]:
        """Remove at most `allowed` in L², trying cutoffs upwards from this one, if it is not zero.

        Returns the cutoff to start from next time, too.
        """
        cutoff = cutoff or 6 * self.spread or 1.0
        for attempt in range(_ATTEMPTS):
            kept, loss = self(cutoff)
            if loss <= allowed:
                return kept, cutoff * (0.85 if loss < allowed / 4 else 1)
            # A loss that falls slowly is that of a long tail.
            cutoff *= max(1.25 ** max(1, attempt - 2), 1.05 * (loss / allowed) ** (1 / GENTLE))
        return self.u, 0.0

    def lowest_cutoff(self, allowed: float, low: float, high: float) -> float:
        """That which removes at most `allowed`, to a tenth, by bisection of its logarithm."""
        while high > 1.1 * low:
            middle = np.sqrt(low * high)
            low, high = (low, middle) if self(middle)[1] <= allowed else (middle, high)
        return float(high)
