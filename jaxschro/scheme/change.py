"""One step of the modified scheme, from one mesh to another.

Every integral that involves both meshes is taken on their union, where it is exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxschro.arrays import Array, add_up
from jaxschro.banded.lanes import after, before, join, split, times_i
from jaxschro.banded.product import multiply
from jaxschro.banded.system import System, factor
from jaxschro.scheme.block import Options, measure
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.record import TERMS
from jaxschro.scheme.samples import (
    TIME_POINTS,
    TIME_WEIGHTS,
    Spline,
    Steps,
    between,
    norm,
    sample,
    sample_data,
    slope_of,
)
from jaxschro.scheme.step import make_stepper
from jaxschro.space.basis import Basis
from jaxschro.space.grid import Grid
from jaxschro.space.poisson import factor_poisson
from jaxschro.space.space import Space


class Overlay(NamedTuple):
    """Both spaces, sampled on the union mesh and padded to one capacity."""

    old: Space
    new: Space
    widths: Array  # (cells, 3): h of the old mesh, the new one and their common coarsening


class _Projector(NamedTuple):
    grid: Grid
    basis: Basis
    stiffness: Array
    mass: System

    def __call__(self, *samples: Array | None) -> list[Array | None]:
        """Several projections share one solve."""
        given = [part for part in samples if part is not None]
        loads = self.basis.load(self.grid, jnp.concatenate(given, axis=-1))
        solved = iter(jnp.split(self.mass.solve(loads), len(given), axis=-1))
        return [None if part is None else next(solved) for part in samples]

    def complete(self, v: Array, g: Array, f: Array | None) -> Spline:
        z = self.mass.solve(multiply(self.stiffness, v))
        return Spline(v, z, *self(g * self.basis.evaluate(v), f))


def change_mesh(
    options: Options, overlay: Overlay, equation: Equation, u: Array, clock: Clock
) -> tuple[Array, Array, Array]:
    """The new level, the step's record, and `‖RU - U‖` before and after it."""
    grid, k, alpha, solver = overlay.new.grid, clock.k, equation.alpha, options.solver
    old, new = (
        _Projector(grid, space.basis, space.stiffness, factor(space.mass, solver))
        for space in (overlay.old, overlay.new)
    )
    data = sample_data(equation, grid, clock, 1)
    g_middle, f_middle = data.g_within[1], data.f_within[1]
    f_before, f_after = jax.tree.map(before, data.f), jax.tree.map(after, data.f)

    was = sample(old.basis, old.complete(split(u[:, None]), before(data.g), f_before))
    start = Spline(*new(was.v, was.z, before(data.g) * was.v, f_before))

    # This is the ordinary step from ΠU, with what the projection misses added to the source.
    potential = new.basis.assemble(grid, g_middle[:, :, 0, 0])
    stepper = make_stepper(overlay.new, alpha, potential, k, solver)
    missed = new.basis.load(grid, alpha * was.z + g_middle * was.v)
    load = -0.5 * times_i(missed - multiply(stepper.hamiltonian, start.v))
    if f_middle is not None:
        load += new.basis.load(grid, f_middle)
    new_u = stepper.step(join(start.v)[:, 0], k, join(load)[:, 0])

    level = new.complete(split(new_u[:, None]), after(data.g), f_after)
    slope = new.complete(slope_of(start, level.v - start.v, alpha, k), g_middle, None)
    now = sample(new.basis, level)
    levels = jax.tree.map(lambda *pair: jnp.concatenate(pair, axis=-1), was, now)
    middle = tuple(new(g_middle * between(levels.v, 0.5), f_middle))
    steps = Steps(
        grid,
        alpha,
        k,
        data,
        levels,
        jax.tree.map(jnp.subtract, now, was),
        sample(new.basis, slope),
        jax.tree.map(new.basis.evaluate, ((start.pgv, start.pf), middle)),
        (overlay.widths[:, :2], overlay.widths[:, 2], overlay.widths[:, 1]),
    )
    poisson = factor_poisson(grid, solver) if options.bound else None
    measured = measure(options, steps, equation, poisson, jnp.zeros(()), clock)
    record = measured.records.at[TERMS.index("jump")].set(0)
    if options.paper:
        lost_u, lost_z = was.v - new.basis.evaluate(start.v), was.z - new.basis.evaluate(start.z)
        coarsening = add_up(
            weight * norm(grid, lost_u - k * alpha * (1 - at) * times_i(lost_z))
            for at, weight in zip(TIME_POINTS, TIME_WEIGHTS, strict=True)
        )
        record = record.at[TERMS.index("C")].set(coarsening)
    return new_u, record, jnp.zeros(2) if measured.gap is None else norm(grid, measured.gap)
