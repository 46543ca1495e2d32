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
    values = space.basis.evaluate(u)
    density = widen(space.grid.weights, values.ndim) * (values.real**2 + values.imag**2)
    slopes = space.basis.evaluate(u, 1)
    kinetic = alpha * xp.tensordot(space.grid.weights, slopes.real**2 + slopes.imag**2)
    return Invariants(
        density.sum(axis=(0, 1)),
        kinetic + xp.einsum("cq...,cq...->...", g, density),
        kinetic + xp.einsum("cq...,cq...->...", xp.abs(g), density),
    )
