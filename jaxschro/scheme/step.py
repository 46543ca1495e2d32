"""Crank-Nicolson steps on a fixed mesh."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxschro.arrays import Array, widen
from jaxschro.banded.lanes import join, split
from jaxschro.banded.layout import Rows
from jaxschro.banded.system import System, factor
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.equation import Equation
from jaxschro.space.space import Space


class Stepper(eqx.Module):
    """`H = αK + G`, and `M + ikH/2` factored."""

    hamiltonian: Array  # this, and the vectors of `step`, in the system's layout
    system: System

    def step(self, u: Array, k: Array, load: Array | None) -> Array:
        # Solving for the increment scales the factors' rounding by its size, not by that of u;
        # that is what conserves mass over long runs.
        energy = self.system.layout.multiply(self.hamiltonian, u)
        rhs = lax.complex(k * energy.imag, -k * energy.real)
        return u + self.system.solve(rhs if load is None else rhs + k * load)


def make_stepper(
    space: Space, alpha: Array, potential: Array, k: Array, solver: str, *, reused: bool = False
) -> Stepper:
    """`potential` is the band of `g`; with lanes, it gives a stepper in each lane."""
    hamiltonian = alpha * widen(space.stiffness, potential.ndim) + potential
    band = widen(space.mass, potential.ndim) + 0.5j * k * hamiltonian
    system = factor(band, solver, for_stepping=reused)
    return Stepper(system.layout.matrix(hamiltonian), system)


def static_stepper(space: Space, equation: Equation, k: Array, solver: str) -> Stepper | None:
    """The stepper of every step, unless the potential depends on time."""
    if equation.potential is not None:
        return None
    potential = space.basis.assemble(space.grid, equation.g(space.grid, None)[..., 0])
    return make_stepper(space, equation.alpha, potential, k, solver, reused=True)


def march(
    space: Space,
    equation: Equation,
    stepper: Stepper | None,
    u: Array,
    clock: Clock,
    count: int,
    solver: str,
) -> Array:
    """The levels `(rows, count + 1)` from `u` on; past the clock's stop they repeat."""
    grid, basis, middle = space.grid, space.basis, clock.times(0.5, count)
    steppers = loads = None
    layout = Rows() if stepper is None else stepper.system.layout
    if stepper is None:
        potentials = basis.assemble(grid, equation.g(grid, middle))
        steppers = make_stepper(space, equation.alpha, potentials, clock.k, solver)
        steppers = jax.tree.map(lambda lanes: jnp.moveaxis(lanes, -1, 0), steppers)
    if (f := equation.f(grid.x, middle)) is not None:
        loads = jnp.moveaxis(layout.arrange(join(basis.load(grid, split(f)))), 1, 0)

    def step(u: Array, inputs: tuple) -> tuple[Array, Array]:
        own_stepper, k, load = inputs
        u = (stepper or own_stepper).step(u, k, load)
        return u, u

    lengths = jnp.where(clock.done + jnp.arange(count) < clock.stop, clock.k, 0)
    levels = lax.scan(step, layout.arrange(u), (steppers, lengths, loads))[1]
    return jnp.concatenate([u[:, None], layout.restore(jnp.moveaxis(levels, 0, 1))], axis=1)
