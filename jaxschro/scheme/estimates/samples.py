"""What the estimators and the bound read: a block of steps, sampled at the quadrature points.

Arrays are `(cells, points, 2, lanes)`. A fixed mesh and a mesh change fill in the same record,
so both go through the same formulas.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import contract, namespace, stored
from jaxschro.backend.lanes import after, before, cell_products, mode_squares, times, times_i
from jaxschro.backend.structs import lazy
from jaxschro.scheme.data import Data
from jaxschro.shapes import Array, Lanes, Samples, Scalar
from jaxschro.space.basis import Basis
from jaxschro.space.grid import Grid, legendre_modes
from jaxschro.space.poisson import (
    NodalStencil,
    bubble_values,
    local_kernel,
    nodal_values,
    nodal_values_from_local,
)


class Spline(NamedTuple):
    """A spline `V` with its companions, as coefficients. Only the paper needs the last two."""

    v: Lanes
    joint: Lanes  # Z + P(gV) / α
    pf: Lanes | None  # P f
    z: Lanes | None = None  # -Δₕ V
    pgv: Lanes | None = None  # P(gV)

    @classmethod
    def apart(cls, v: Lanes, z: Lanes, pgv: Lanes, pf: Lanes | None, alpha: Scalar) -> "Spline":
        return cls(v, stored(z + pgv * (1 / alpha)), pf, z, pgv)

    def rate(self, alpha: Scalar) -> Lanes:
        """`Pf - i(αZ + P(gV))`, at which the equation would change `V`."""
        rate = -alpha * times_i(self.joint)
        return rate if self.pf is None else rate + self.pf


class Sampler(NamedTuple):
    """The tables that sample splines. With a static `g`, what is linear is folded into them."""

    points: Basis
    modes: Basis | None  # a polynomial's norm needs fewer Legendre modes than there are points
    kernel: Array | None  # None on a ring, at degree 1, and with no bound
    weighted: Basis | None = None  # g times the splines
    weighted_modes: Basis | None = None
    # From Z + P(gV)/α and from V: to the bubbles of RV - V, and to its values at the nodes.
    bubbles: Sequence[Basis] | None = None
    at_nodes: Sequence[NodalStencil] | None = None


@dataclass
class Sampled:
    """A spline and its companions at the points. Each is computed when it is first read."""

    grid: Grid
    sampler: Sampler
    spline: Spline
    alpha: Scalar
    g: Samples
    f: Samples | None

    @lazy
    def v(self) -> Samples:
        samples = self.sampler.points.evaluate(self.spline.v)
        return stored(samples) if self.sampler.weighted is None else samples  # a drive rereads it

    @property
    def z_coefficients(self) -> Lanes:
        assert self.spline.z is not None
        return self.spline.z

    @lazy
    def z(self) -> Samples:
        return self.sampler.points.evaluate(self.z_coefficients)

    @lazy
    def gv(self) -> Samples:
        weighted = self.sampler.weighted
        return times(self.g, self.v) if weighted is None else weighted.evaluate(self.spline.v)

    @lazy
    def rate(self) -> Lanes:
        return self.spline.rate(self.alpha)

    @lazy
    def sampled_rate(self) -> Samples:
        return self.sampler.points.evaluate(self.rate)

    def modes_of(self, coefficients: Lanes, derivative: int = 0) -> Array:
        assert self.sampler.modes is not None
        return self.sampler.modes.evaluate(coefficients, derivative)

    def squares_from_gv(self, other: Lanes) -> Array:
        """Each cell's share of `‖gV - S‖²`, for the spline `S` with these coefficients."""
        if (weighted := self.sampler.weighted_modes) is None:
            return cell_squares(self.grid, self.gv - self.sampler.points.evaluate(other))
        return squares_of_sum(weighted.evaluate(self.spline.v), -self.modes_of(other))

    @lazy
    def z_modes(self) -> Array:
        return self.modes_of(self.z_coefficients)

    @lazy
    def curvature_modes(self) -> Array:
        """The Legendre modes of `V''`, which has two fewer than `V`."""
        return self.modes_of(self.spline.v, 2)[:, :-2]

    @lazy
    def bubbles(self) -> Samples:
        """The bubbles of `w = RV - V`, which solves `-w'' = V'' + Z + (Pd - d) / α`."""
        if (folded := self.sampler.bubbles) is None or self.f is not None:
            return bubble_values(self.grid, self.load)
        return folded[0].evaluate(self.spline.joint) + folded[1].evaluate(self.spline.v)

    @lazy
    def nodal_gaps(self) -> Array | None:
        if self.sampler.points.periodic and self.sampler.points.degree > 1:
            return nodal_values(self.grid, self.load, None)
        if (kernel := self.sampler.kernel) is None:
            return None
        if (folded := self.sampler.at_nodes) is None or self.f is not None:
            return nodal_values_from_local(contract(kernel, self.load))
        return stored(folded[0].evaluate(self.spline.joint) + folded[1].evaluate(self.spline.v))

    @lazy
    def load(self) -> Samples:
        basis, joint, data = self.sampler.points, self.spline.joint, self.gv
        if self.f is not None and self.spline.pf is not None:
            joint = stored(joint + times_i(self.spline.pf) * (1 / self.alpha))
            data = data + times_i(self.f)
        splines = basis.evaluate(self.spline.v, 2) + basis.evaluate(joint)
        return stored(splines - data * (1 / self.alpha))


class Steps(NamedTuple):
    grid: Grid
    alpha: Scalar
    k: Scalar
    data: Data
    levels: Sampled  # U, with one lane more than there are steps
    increment: Sampled  # the change of U over each step
    slope: Sampled  # ∂̄W
    # For the paper: P(gU) and P f on the step's own mesh, at its start and middle.
    projections: tuple[tuple[Lanes, Lanes | None], tuple[Lanes, Lanes | None]] | None
    widths: tuple[Array, Array, Array]  # h for the levels, for their change and for the slope
    is_on_one_mesh: bool

    @property
    def is_autonomous(self) -> bool:
        """Whether every step is the same linear map."""
        return self.is_on_one_mesh and self.data.g.shape[-1] == 1 and self.data.f is None


def make_sampler(
    grid: Grid,
    basis: Basis,
    alpha: Scalar,
    static_g: Array | None,
    *,
    for_paper: bool,
    for_bound: bool,
) -> Sampler:
    """`for_bound` requires `grid` to be the splines' own mesh."""
    to_modes = partial(legendre_modes, grid, basis.degree + 1)
    modes = basis.mapped(to_modes, curved=True) if for_paper else None
    # At degree 1 the hats are the splines themselves, so RV - V vanishes at the nodes.
    has_kernel = for_bound and basis.degree > 1 and not basis.periodic
    kernel = local_kernel(grid, basis) if has_kernel else None
    if static_g is None or np.iscomplexobj(static_g):
        return Sampler(basis, modes, kernel)
    weighted = basis.mapped(lambda table: static_g * table)
    to_all_modes = partial(legendre_modes, grid, grid.x.shape[1])
    assert basis.curvatures is not None
    of_v = replace(basis, values=basis.curvatures - weighted.values / alpha)

    def folded(operation: Callable[[Array], Array]) -> tuple[Basis, Basis]:
        return basis.mapped(operation), of_v.mapped(operation)

    at_nodes = None
    if kernel is not None:
        at_nodes = [NodalStencil.of(moments) for moments in folded(partial(contract, kernel))]
    return Sampler(
        basis,
        modes,
        kernel,
        weighted=weighted,
        weighted_modes=weighted.mapped(to_all_modes) if for_paper else None,
        bubbles=folded(partial(bubble_values, grid)) if for_bound else None,
        at_nodes=at_nodes,
    )


def slope_of(rate: Lanes, increment: Lanes, k: Scalar) -> Array:
    """`∂̄W`, from the rate at the start of the step, projected onto the step's mesh."""
    return stored((-2 / k) * (increment * (1 / k) - rate))


def root(square: Array) -> Array:
    """A square root whose derivative is finite at zero."""
    xp, nothing = namespace(square), square <= 0
    return xp.where(nothing, 0, xp.sqrt(xp.where(nothing, 1, square)))


def cell_squares(grid: Grid, samples: Samples) -> Array:
    """Each cell's share of the squared norm."""
    return cell_products(grid.weights, samples, samples)


def squares_of_sum(longer: Array, shorter: Array) -> Array:
    """Each cell's squared norm of two expansions' sum, of which the second lacks the last modes."""
    count = shorter.shape[1]
    return mode_squares(longer[:, :count] + shorter) + mode_squares(longer[:, count:])


def norm(grid: Grid, samples: Samples) -> Array:
    return root(cell_squares(grid, samples).sum(axis=(0, 1)))


def change(levels: Array) -> Array:
    return after(levels) - before(levels)


def between(levels: Array, fraction: float) -> Array:
    """The linear interpolant in time."""
    return (1 - fraction) * before(levels) + fraction * after(levels)
