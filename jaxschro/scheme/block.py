"""A block of steps on a fixed mesh, with its estimators.

Estimators do not feed back into the steps, so a block's time levels are their SIMD lanes.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxschro.arrays import Array
from jaxschro.banded.lanes import after, before, split
from jaxschro.banded.product import multiply
from jaxschro.banded.system import System, factor
from jaxschro.banded.xla import stored
from jaxschro.scheme.bound import bound_terms
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.estimators import paper_estimators
from jaxschro.scheme.record import TERMS
from jaxschro.scheme.samples import Spline, Steps, between, norm, sample, sample_data, slope_of
from jaxschro.scheme.step import Stepper, march, static_stepper
from jaxschro.space.poisson import factor_poisson
from jaxschro.space.space import Space


class Options(eqx.Module):
    estimate: str = eqx.field(static=True)
    solver: str = eqx.field(static=True)
    block: int = eqx.field(static=True)  # steps in a block

    @property
    def paper(self) -> bool:
        return self.estimate in ("all", "paper")

    @property
    def bound(self) -> bool:
        return self.estimate in ("all", "bound")


class Factors(eqx.Module):
    """All that is factored once for a mesh and a step size."""

    stepper: Stepper | None
    potential: Array | None  # the band of a static g
    mass: System
    poisson: System | None


class Measured(NamedTuple):
    records: Array  # (TERMS, steps)
    shares: dict[str, Array]  # (cells, 2, lanes): the cells' shares in some terms' squares
    gap: Array | None  # RU - U at every level


def prepare(options: Options, space: Space, equation: Equation, k: Array) -> Factors:
    grid, solver = space.grid, options.solver
    potential = None
    if equation.potential is None:
        potential = space.basis.assemble(grid, equation.g(grid, None)[..., 0])
    return Factors(
        static_stepper(space, equation, k, solver),
        potential,
        factor(space.mass, solver),
        factor_poisson(grid, solver) if options.bound else None,
    )


def run_block(
    options: Options,
    space: Space,
    equation: Equation,
    factors: Factors,
    u: Array,
    tail: Array,
    clock: Clock,
) -> tuple[Array, Array, Measured]:
    """The levels from `u` on, as complex rows and as lanes, and what was measured of them."""
    levels = march(space, equation, factors.stepper, u, clock, options.block, options.solver)
    lanes = stored(split(levels))
    steps = _sample_steps(space, equation, factors, lanes, clock)
    return levels, lanes, measure(options, steps, equation, factors.poisson, tail, clock)


def measure(
    options: Options,
    steps: Steps,
    equation: Equation,
    poisson: System | None,
    tail: Array,
    clock: Clock,
) -> Measured:
    count = steps.slope.v.shape[-1]
    terms, shares = paper_estimators(steps) if options.paper else ({}, {})
    gap = None
    if poisson is not None:
        more_terms, more_shares, gap = bound_terms(steps, poisson, tail)
        terms, shares = terms | more_terms, shares | more_shares
    if equation.exact is not None:
        exact = split(equation.solution(steps.grid.x, clock.times(0, count + 1)))
        errors = norm(steps.grid, exact - steps.levels.v)
        terms["error"] = jnp.maximum(before(errors), after(errors))
    records = jnp.stack([terms.get(name, jnp.zeros(count)) for name in TERMS])
    return Measured(records, shares, gap)


def _sample_steps(
    space: Space, equation: Equation, factors: Factors, u: Array, clock: Clock
) -> Steps:
    grid, basis = space.grid, space.basis
    data = sample_data(equation, grid, clock, u.shape[-1] - 1)

    def project(samples: Array | None) -> Array | None:
        return None if samples is None else factors.mass.solve(basis.load(grid, samples))

    def project_product(g: Array, v: Array) -> Array:
        if factors.potential is None:
            return project(g * basis.evaluate(v))
        return factors.mass.solve(multiply(factors.potential, v))

    def complete(v: Array, g: Array, f: Array | None) -> Spline:
        z = factors.mass.solve(multiply(space.stiffness, v))
        return Spline(v, z, project_product(g, v), project(f))

    levels = complete(u, data.g, data.f)
    start = jax.tree.map(before, levels)
    change = jax.tree.map(lambda part: after(part) - before(part), levels)
    slope = complete(stored(slope_of(start, change.v, equation.alpha, clock.k)), data.g_within[1], None)
    projections = None
    if not equation.autonomous:
        middle = project_product(data.g_within[1], between(u, 0.5)), project(data.f_within[1])
        projections = jax.tree.map(basis.evaluate, ((start.pgv, start.pf), middle))
    sampled = (sample(basis, spline) for spline in (levels, change, slope))
    return Steps(grid, equation.alpha, clock.k, data, *sampled, projections, (grid.widths,) * 3)
