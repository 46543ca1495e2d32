"""The data over a block of steps."""

from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import namespace, stored
from jaxschro.backend.lanes import after, before, split
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.equation import Equation
from jaxschro.shapes import Array, Samples
from jaxschro.space.grid import Grid, gauss_rule

TIME_POINTS, TIME_WEIGHTS = gauss_rule(3)


class Data(NamedTuple):
    """`g` and `f` at the time levels, and at the three Gauss times of each step."""

    g: Array
    f: Array | None
    g_within: list[Array]
    f_within: list[Array | None]
    exact: Array | None


def sample_data(equation: Equation, grid: Grid, clock: Clock, count: int) -> Data:
    times = _times(clock, count)
    (g, f), *within = (sample_at(equation, grid, t) for t in times)
    exact = None if equation.exact is None else _as_lanes(equation.solution(grid.x, times[0]))
    return Data(g, f, [pair[0] for pair in within], [pair[1] for pair in within], exact)


def sample_at(equation: Equation, grid: Grid, t: Array) -> tuple[Samples, Samples | None]:
    """Samples `g` and `f` at these times. A real `g` has one part, and a complex one two."""
    g = equation.g(grid, t)
    g = _as_lanes(g) if np.iscomplexobj(g) else stored(g)[:, :, None]
    return g, None if equation.source is None else _as_lanes(equation.f(grid.x, t))


def _times(clock: Clock, count: int) -> list[Array]:
    return [clock.times(0, count + 1), *(clock.times(at, count) for at in TIME_POINTS)]


def _as_lanes(values: Array) -> Array:
    return stored(split(values))


def spread_of(equation: Equation, grid: Grid, clock: Clock, data: Data, count: int) -> Array:
    """The paper's `p_n`: how far `g` strays, over a step, from its mid-range at the middle."""
    xp, g = namespace(grid.x), [samples[:, :, 0] for samples in (data.g, *data.g_within)]
    at_nodes = [equation.g_at_nodes(grid, t).real for t in _times(clock, count)]

    def extremes(points: Array, nodes: Array) -> Array:
        # A potential may be singular at a node, where it is never integrated.
        ends = [xp.where(xp.isfinite(end), end, points[:, 0]) for end in (nodes[:-1], nodes[1:])]
        high = low = ends[0]
        for column in (ends[1], *(points[:, q] for q in range(points.shape[1]))):
            high, low = xp.maximum(high, column), xp.minimum(low, column)
        return xp.stack([stored(high).max(axis=0), stored(-low).max(axis=0)])

    if equation.potential is None:
        level, *within = [extremes(g[0], at_nodes[0])] * len(g)
    else:
        level, *within = map(extremes, g, at_nodes)
    centre = (within[1][0] - within[1][1]) / 2
    over_step = xp.stack([before(level), after(level), *within]).max(axis=0)
    return (over_step - np.array([[1], [-1]]) * centre).max(axis=0)
