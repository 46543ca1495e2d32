"""The equations of some rows on one grid, scaled to the unit box."""

from collections.abc import Sequence
from functools import lru_cache
from operator import add
from typing import Any

import numpy as np

from jaxschro.backend.arrays import library_for, namespace, widen
from jaxschro.backend.structs import static, struct
from jaxschro.coordinates import Positions, by_axis, mesh_of, named, shape_at
from jaxschro.formulas.derivative import derivative
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import Node
from jaxschro.shapes import Array, Values
from jaxschro.space.fourier.grid import outer


@struct
class Layers:
    """The absorbing layers. Each field has an entry for each axis."""

    rates: tuple[Array, ...]  # (grids, 2 sides, rows, places along it): -Im g
    at_edges: tuple[Array, ...]  # (2 sides, rows, modes): each mode's value where the layer begins

    def total(self, grid: Any) -> Array:
        """The rate of all layers together, at all places."""
        return outer(add, [rates[grid].sum(axis=-3) for rates in self.rates])


@struct
class GridEquation:
    """`u_t = -i (Σ kinetic κ² + g) u`. Each array ends in an axis of rows and one of places.

    An axis of *grids* has the grid itself, and then the shifted ones.
    """

    has_equal_losses: bool = static()  # `g` is Hermitian but for a multiple of the identity
    kinetic: Array  # with a first axis for the axes of space
    duration: Array
    width: Array  # likewise: that of the narrowest feature of the potential
    near_walls: Array  # 1 where mass is worth a warning, and 0 elsewhere
    layers: Layers | None
    fixed: Array | None = None  # (surfaces, surfaces, grids, rows, places): `g`, if it is static
    # If it is driven, it is sampled where it is needed:
    entries: tuple[Formula, ...] = static(default=())  # of the potential, row by row
    x: tuple[Array, ...] = ()  # for each axis, as (grids, rows, places along it)
    scale: Array | None = None  # which turns the potential into `g`
    values: Values | None = None

    @property
    def is_lossy(self) -> bool:
        return self.layers is not None or not self.has_equal_losses

    def g(self, t: Array, grid: int = 0, *, with_rate: bool = False) -> Array:
        """As `(surfaces, surfaces, *t.shape[:-1], places)`, behind a first axis for `g` and `g_t`.

        A static potential has no axes for the times, and no rate.
        """
        if self.fixed is not None:
            return self.fixed[None, :, :, grid]
        assert self.values is not None and self.scale is not None
        lines = [x[grid] for x in self.x]
        g = on_grid(self.entries, self.values, lines, t, with_rate=with_rate) * self.scale
        return g if self.layers is None else with_layers(g, self.layers.total(grid))


def on_grid(
    entries: tuple[Formula, ...],
    values: Values,
    lines: Sequence[Array],
    t: Array,
    *,
    with_rate: bool = False,
) -> Array:
    """`sampled` on the mesh of these lines. A part that needs one axis is taken on its line."""
    if len(lines) == 1:
        return sampled(entries, values, lines[0], t, with_rate=with_rate)
    more = (..., *[None] * (len(lines) - 1))
    values = {name: column[more] for name, column in values.items()}  # type: ignore[index]
    g = sampled(entries, values, mesh_of(lines), t[more], with_rate=with_rate)
    return g.reshape(*g.shape[: -len(lines)], -1)


def sampled(
    entries: tuple[Formula, ...], values: Values, x: Positions, t: Array, *, with_rate: bool = False
) -> Array:
    """The matrix of the potential, with the axes of `GridEquation.g`."""
    xp, surfaces = namespace(*by_axis(x), t), round(len(entries) ** 0.5)
    shape = np.broadcast_shapes(shape_at(x), t.shape)
    samples = _joined(entries, with_rate).evaluate(library_for(xp), {**values, **named(x), "t": t})
    # Where a divisor overflows, the potential is flat, but the formula of its rate is 0 times inf.
    values_and_rates = (
        sample if index < len(entries) else xp.where(xp.isfinite(sample), sample, 0)
        for index, sample in enumerate(samples)
    )
    stacked = xp.stack([xp.broadcast_to(sample, shape) for sample in values_and_rates])
    return stacked.reshape(-1, surfaces, surfaces, *shape)


def with_layers(g: Array, rates: Array) -> Array:
    """For `g` as `GridEquation.g` gives it. The layers are static, and the same on all surfaces."""
    diagonal = np.multiply.outer(np.arange(len(g)) == 0, np.eye(g.shape[1]))
    return g - widen(1j * diagonal, g.ndim) * rates


@lru_cache(maxsize=32)
def _joined(entries: tuple[Formula, ...], with_rate: bool) -> Formula:
    trees = [entry.tree({}) for entry in entries]
    rates = [derivative(tree, "t") for tree in trees] if with_rate else []
    return Formula(Node("all", None, trees + rates))
