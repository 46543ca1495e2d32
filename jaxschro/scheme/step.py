"""Crank-Nicolson steps on a fixed mesh."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxschro.arrays import Array, widen
from jaxschro.banded.lanes import join
from jaxschro.banded.layout import Rows
from jaxschro.banded.system import System, factor
from jaxschro.banded.xla import one_kernel, row, stored, with_row
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.data import Data
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.options import Options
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


def static_potential(space: Space, equation: Equation) -> Array:
    return space.basis.assemble(space.grid, equation.g(space.grid, None)[..., 0])


def static_stepper(space: Space, equation: Equation, k: Array, solver: str) -> Stepper | None:
    """The stepper of every step, unless the potential depends on time."""
    if equation.potential is not None:
        return None
    return make_stepper(
        space, equation.alpha, static_potential(space, equation), k, solver, reused=True
    )


def source_loads(space: Space, data: Data) -> Array | None:
    """Of the middle of each step."""
    f = data.f_within[1]
    return None if f is None else space.basis.load(space.grid, f)


def march(
    options: Options,
    space: Space,
    alpha: Array,
    stepper: Stepper | None,
    u: Array,
    clock: Clock,
    data: Data,
    loads: Array | None,
) -> tuple[Array, Array]:
    """The levels `(rows, block + 1)` from `u` on, and each row's largest `|coefficient|²`.

    Past the clock's stop the levels repeat.
    """
    steppers = None
    layout = Rows() if stepper is None else stepper.system.layout
    if stepper is None:
        potentials = space.basis.assemble(space.grid, data.g_within[1][:, :, 0])
        steppers = make_stepper(space, alpha, potentials, clock.k, options.solver)
        steppers = jax.tree.map(lambda lanes: jnp.moveaxis(lanes, -1, 0), steppers)
    if loads is not None:
        loads = jnp.moveaxis(layout.arrange(stored(join(loads))), 1, 0)
    lengths = jnp.where(clock.done + jnp.arange(options.block) < clock.stop, clock.k, 0)
    run = _run
    if options.fused:
        stepper, steppers = (
            it and Stepper(it.hamiltonian, it.system.without_derivatives())
            for it in (stepper, steppers)
        )
        run = one_kernel(_run)
    levels, envelope = run(stepper, layout.arrange(u), (steppers, lengths, loads))
    return layout.restore(jnp.moveaxis(levels, 0, 1)), layout.restore(envelope)


def _run(stepper: Stepper | None, u: Array, by_step: tuple) -> tuple[Array, Array]:
    def step(n: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, levels, envelope = state
        own_stepper, k, load = jax.tree.map(lambda it: row(it, n), by_step)
        u = (stepper or own_stepper).step(u, k, load)
        return u, with_row(levels, n + 1, u), jnp.maximum(envelope, u.real**2 + u.imag**2)

    count = by_step[1].size
    levels = jnp.broadcast_to(u, (count + 1, *u.shape))
    return lax.fori_loop(0, count, step, (u, levels, u.real**2 + u.imag**2))[1:]
