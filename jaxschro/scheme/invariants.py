"""Mass and energy of a spline, on the host or in a trace."""

from typing import NamedTuple

from jaxschro.backend.arrays import namespace, widen
from jaxschro.shapes import Array, Scalar
from jaxschro.space.space import Space


class Invariants(NamedTuple):
    mass: Array
    energy: Array  # ⟨U, (-α∂xx + g) U⟩
    energy_scale: Array  # the same with |g|, which cannot vanish by cancellation

    @property
    def mean_energy(self) -> Array:
        return self.energy / namespace(self.mass).where(self.mass > 0, self.mass, 1)


def invariants(space: Space, alpha: Scalar, g: Array, u: Array) -> Invariants:
    """`g` is at the grid's points. It and `u` may have a last axis of rows."""
    xp, g = namespace(g, u), g.real
    values, slopes = space.basis.evaluate(u), space.basis.evaluate(u, 1)
    weights, g = widen(space.grid.weights, values.ndim), widen(g, values.ndim)
    density = weights * (values.real**2 + values.imag**2)
    kinetic = alpha * _summed(weights * (slopes.real**2 + slopes.imag**2))
    return Invariants(
        _summed(density), kinetic + _summed(g * density), kinetic + _summed(xp.abs(g) * density)
    )


def _summed(samples: Array) -> Array:
    """Sums over cells and points, in the same order for a row alone and among others.

    A resumed row goes on alone, and its drifts, which may be mere rounding, should not change.
    """
    return samples.reshape(-1, *samples.shape[2:]).T.copy().sum(axis=-1)
