"""The data of `u_t - iα u_xx + i g u = f`, with the energy shift's phase taken out of `u`."""

from typing import Any

import numpy as np

from jaxschro.backend.arrays import library_for, namespace, widen
from jaxschro.backend.structs import static, struct
from jaxschro.formulas.formula import Formula
from jaxschro.problem.problem import Problem
from jaxschro.shapes import Array, Scalar, Values
from jaxschro.space.grid import Grid


@struct
class Equation:
    """Data that do not depend on time come as samples, so one compilation serves them all.

    On the host, its arrays and the times that it is given may all have a last axis of rows.
    """

    alpha: Scalar
    scale: Scalar  # turns the potential into g
    shift: Scalar
    values: Values  # of eps and the parameters, for the fields below
    steady: tuple[Array, Array] | None  # a static potential at the grid's points and nodes
    layers: Array | None  # (cells, points, 2): the absorbers' rates of loss, left and right
    potential: Formula | None = static()  # only if it depends on time
    source: Formula | None = static()
    exact: Formula | None = static()

    @property
    def autonomous(self) -> bool:
        return self.potential is None and self.source is None

    def g(self, grid: Grid, t: Array) -> Array:
        """Returns `(cells, points, times)`. A static `g` has one time, which stands for all."""
        return self._g(grid.x, t, 0)

    def static_g(self, grid: Grid) -> Array:
        return self.g(grid, np.zeros(1))

    def g_at_nodes(self, grid: Grid, t: Array) -> Array:
        return self._g(grid.nodes, t, 1)

    def f(self, x: Array, t: Array) -> Array:
        assert self.source is not None
        return self._rotated(self.source, x, t)

    def solution(self, x: Array, t: Array) -> Array:
        assert self.exact is not None
        return self._rotated(self.exact, x, t)

    def g_anywhere(self, potential: Formula, x: Array, t: Array) -> Array:
        return self._sample(potential, x, t) * self.scale - self.shift

    def _g(self, x: Array, t: Array, which: int) -> Array:
        if self.potential is not None:
            return self.g_anywhere(self.potential, x, t)
        assert self.steady is not None
        return self.steady[which][(slice(None),) * x.ndim + (None,)] * self.scale - self.shift

    def _rotated(self, datum: Formula, x: Array, t: Array) -> Array:
        samples = self._sample(datum, x, t)
        if namespace(x, t) is np:
            return samples * np.exp(1j * self.shift * t)
        from jaxschro.backend import elementary, pairs

        return pairs.whole(elementary.turned(samples, self.shift * t))

    def _sample(self, datum: Formula, x: Array, t: Array) -> Array:
        xp = namespace(x, t)
        library = library_for(xp)
        samples = datum.evaluate(library, {**self.values, "x": widen(x, x.ndim + t.ndim), "t": t})
        return xp.broadcast_to(samples, x.shape + t.shape)


def equation_of(problem: Problem, values: Values, grid: Grid, shift: Scalar, xp: Any) -> Equation:
    """`xp` is NumPy on the host and `jax.numpy` in a trace. `values` include the absorbers' own."""
    values, named = dict(values), []
    for datum in (problem.total_potential, *map(problem.data.get, ("source", "exact"))):
        formula, arrays = datum.with_random_named(values) if datum else (None, {})
        values |= arrays
        named.append(formula)
    potential, source, exact = named
    assert potential is not None
    library, steady, rows = library_for(xp), None, np.shape(shift)

    def sampled(formula: Formula, x: Array) -> Array:
        samples = formula.evaluate(library, {**values, "x": widen(x, x.ndim + len(rows))})
        return xp.broadcast_to(samples * 1.0, x.shape + rows)

    if not problem.time_dependent:
        steady, potential = (sampled(potential, grid.x), sampled(potential, grid.nodes)), None
    alpha, scale = map(xp.asarray, problem.coefficients(values))
    needed = {name for datum in (potential, source, exact) if datum for name in datum.names}
    used = {name: value for name, value in values.items() if name in needed}
    layers = None
    if problem.layers:
        layers = 2 * scale * xp.stack([sampled(layer, grid.x) for layer in problem.layers], axis=2)
    return Equation(
        alpha=alpha,
        scale=scale,
        shift=shift,
        values=used,
        steady=steady,
        layers=layers,
        potential=potential,
        source=source,
        exact=exact,
    )
