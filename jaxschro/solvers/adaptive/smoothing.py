"""A low-pass filter in energy, for rough initial data and for the noise that a mesh change leaves.

The steps never damp high frequencies, and the bound pays for them at every step. Removing them
costs their norm once.
"""

import numpy as np

from jaxschro.banded.product import multiply
from jaxschro.shapes import Array
from jaxschro.solvers.stepping.discretisation import Discretisation

GENTLE, SHARP = 8, 32  # orders of the filter. The sharp one takes four times as many solves.
_ATTEMPTS = 12  # at a cutoff. After these the wave is left as it is.
_FIRST_CUTOFF = 6  # standard deviations of the energy, which keeps all of a smooth wave
_SMALL_LOSS, _LOWER = 1 / 4, 0.85  # After so small a part of the allowed loss, try lower next time.
_RAISE, _OVERSHOOT = 1.25, 1.05  # the least factor on a cutoff that failed; that on a predicted one
_PRECISION = 1.1  # of the lowest cutoff, since each try takes many solves


class LowPass:
    """Butterworth's `1 / (1 + (energy / cutoff)**order)`, about an unshifted `centre`, or the mean.

    Fast waves are set to rest, which under a source is not zero but their static response to it.
    """

    def __init__(
        self, disc: Discretisation, u: Array, t: float, order: int, centre: float | None = None
    ) -> None:
        rows, space = disc.rows, disc.space
        self.u, self.order, self.rows, self.space = np.asarray(u), order, rows, space
        self.mass, self.hamiltonian = space.mass[:, :rows], disc.hamiltonian(t)[:, :rows]
        mean, self.spread = disc.frequencies(u, t)
        self.centre = mean if centre is None else centre - disc.shift
        self.load, self.source = multiply(self.mass, u[:rows]), np.zeros(rows, complex)
        if disc.equation.source is not None:
            samples = disc.equation.f(space.grid.x, np.array([t]))[..., 0]
            self.source = 1j * np.asarray(space.basis.load(space.grid, samples))[:rows]

    def __call__(self, cutoff: float) -> tuple[np.ndarray, float]:
        """Return what is kept, and the norm of what is removed."""
        poles = np.exp(1j * np.pi * np.arange(1, self.order, 2) / self.order)
        centred = (self.hamiltonian - self.centre * self.mass) / cutoff
        kept = np.zeros_like(self.u)
        for pole in poles:  # These are partial fractions; the other poles are the conjugates.
            scale = cutoff * pole
            loads = [part(self.load) + part(self.source) / scale for part in (np.real, np.imag)]
            system = self.space.factor(centred - pole * self.mass, "host")
            parts = system.solve(np.stack(loads, axis=1))
            kept[: self.rows] += (-2 / self.order * pole * parts).real @ np.array([1, 1j])
        removed = (self.u - kept)[: self.rows]
        return kept, float(np.sqrt(abs(np.vdot(removed, multiply(self.mass, removed)))))

    def within(self, allowed: float, cutoff: float) -> tuple[np.ndarray, float]:
        """Remove at most `allowed` in L², trying cutoffs upwards from this one, if it is not zero.

        Returns the cutoff to start from next time, too.
        """
        cutoff = cutoff or _FIRST_CUTOFF * self.spread or 1.0
        for attempt in range(_ATTEMPTS):
            kept, loss = self(cutoff)
            if loss <= allowed:
                return kept, cutoff * (_LOWER if loss < _SMALL_LOSS * allowed else 1)
            # A loss that falls slowly is that of a long tail, so later attempts go further.
            predicted = _OVERSHOOT * (loss / allowed) ** (1 / GENTLE)
            cutoff *= max(_RAISE ** max(1, attempt - 2), predicted)
        return self.u, 0.0

    def lowest_cutoff(self, allowed: float, low: float, high: float) -> float:
        """Find the lowest cutoff that removes at most `allowed`, by bisecting its logarithm."""
        while high > _PRECISION * low:
            middle = np.sqrt(low * high)
            low, high = (low, middle) if self(middle)[1] <= allowed else (middle, high)
        return float(high)
