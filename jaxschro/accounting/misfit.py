"""What the quadrature misses of the data, and by how much that can move the solution."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxschro.analysis.advice import OUTER
from jaxschro.backend.structs import lazy
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.inputs.row_data import RowData
from jaxschro.scheme.data import TIME_POINTS
from jaxschro.scheme.equation import Equation
from jaxschro.shapes import Array, Scalar
from jaxschro.space.grid import gauss_rule
from jaxschro.space.misfit import SAFETY, MisfitProbes, gauss_probes, product_misfits
from jaxschro.space.space import Space

RIM = 0.25  # of a moving window's half width
_ROUNDING_TIMES = 5  # at which the rounding of driven data is sampled in each stretch
_AT_ONCE = 200_000  # samples, which bounds the memory


class Misfit(NamedTuple):
    """What is missed of one datum in `x` or in `t`. For a cohort, there is a last axis of rows."""

    name: str  # of the data
    variable: str
    effect: Any  # on the solution, in L²
    shares: np.ndarray  # of the cells in the effect's square, or of the steps in the effect
    place: Any  # of the largest share


@dataclass
class MisfitTotals:
    """A run's misfits so far, keyed by cause, such as "potential in t"."""

    effects: dict[str, Any] = field(default_factory=dict)
    worst: dict[str, tuple[Any, Any]] = field(default_factory=dict)  # an effect, and its place
    wall_mass: Any = 0.0
    rim_norm: float = 0.0  # the largest so far, of a moving window

    def note(self, misfit: Misfit) -> None:
        cause = f"{misfit.name} in {misfit.variable}"
        self.effects[cause] = self.effects.get(cause, 0.0) + misfit.effect
        effect, place = self.worst.get(cause, (-1, 0))
        place = np.where(misfit.effect <= effect, place, misfit.place)[()]
        self.worst[cause] = np.maximum(misfit.effect, effect), place


class MisfitMeter:
    """Probes the data on one mesh. An `envelope` bounds each `|coefficient|²` of the solution.

    With `panels` the scheme reads the data at both ends of each step too.
    """

    def __init__(
        self, data: RowData, nodes: np.ndarray, space: Space, equation: Equation, *, panels: bool
    ) -> None:
        self.data, self.space, self.equation, self.panels = data, space, equation, panels
        self.cells = np.flatnonzero(np.diff(nodes))  # without those of repeated knots
        self.nodes = np.append(nodes[self.cells], nodes[-1])
        self.rows = self.cells[:, None] + np.arange(data.configuration.degree + 1)

    @lazy
    def initial(self) -> Misfit:
        probes = self._probes("initial value")
        squares = probes.misfits(*map(self.data.initial, (probes.known, probes.at))) ** 2
        return self._in_cells("initial value", np.sqrt(squares.sum(axis=0)), squares)

    def in_space(self, start: float, end: float, envelope: Array) -> list[Misfit]:
        """What the quadrature in `x` misses of each datum, from one time to another."""
        misfits, sizes = [], np.sqrt(envelope)[self.rows]
        for name in self._names():
            # The quadrature has three points more than the splines' degree.
            exact_degree = 2 if name == "potential" else self.rows.shape[1] + 1
            if self.data.surveys[name].degree <= exact_degree:
                continue
            effect = shares = np.zeros(())
            for weights, norms in self._norms_in_space(name, start, end):
                if name == "potential":
                    norms = np.einsum("cjn...,cj...->cn...", norms, sizes)
                effect = effect + weights @ np.sqrt((norms**2).sum(axis=0))
                shares = shares + np.einsum("cn...,n->c...", norms**2, weights)
            total = shares.sum(axis=0)
            shares = shares * effect**2 / np.where(total, total, 1)
            misfits.append(self._in_cells(name, effect, shares, (start + end) / 2))
        return misfits

    def in_time(
        self, times: np.ndarray, readable: tuple[float, float], envelope: Array
    ) -> list[Misfit]:
        """What the scheme's samples in `t` miss of each datum, over the steps between `times`."""
        misfits = []
        known = (0.0, *TIME_POINTS, 1.0) if self.panels else tuple(TIME_POINTS)
        for name in self._names():
            if name == "potential" and self.equation.potential is None:
                continue
            steps = MisfitProbes(times, self.data.surveys[name].t.cuts, known)
            cells = self._probes(name)
            felt = self.cell_density(envelope)
            felt = felt if name == "potential" else np.ones_like(felt)
            felt = cells.gathered(felt * self.data.widened(np.diff(self.nodes)))
            weights = felt[:, None] * self.data.widened(gauss_rule(cells.known.shape[1])[1])
            weights, x = weights.reshape(-1, *self.data.shape), cells.known.ravel()
            squares = np.zeros(steps.at.shape + self.data.shape)
            for some in _stretches(x.size, squares.size):
                at_known, probed = (
                    self._sample(name, x[some], t.clip(*readable).ravel())
                    .swapaxes(0, 1)
                    .reshape(*t.shape, -1, *self.data.shape)
                    for t in (steps.known, steps.at)
                )
                gaps = abs(probed - steps.interpolate(at_known)) ** 2
                squares += np.einsum("pqx...,x...->pq...", gaps, weights[some])
            # Cauchy-Schwarz on each piece, since the norm has kinks at the known points.
            pieces = np.einsum(
                "p,pq,pq...->p...", steps.weights.sum(axis=1), steps.weights, squares
            )
            effects = SAFETY * steps.spread(steps.by_cell(np.sqrt(pieces)))
            place = steps.at.flat[squares.reshape(-1, *self.data.shape).argmax(axis=0)]
            misfits.append(Misfit(name, "t", effects.sum(axis=0), effects, place))
        return misfits

    def rounding(self, start: float, end: float, envelope: Array, norm: Scalar) -> Any:
        """What the rounding of the data, and of the energy shift's phase, can do in this time.

        The wave's `norm` caps the estimate from its envelope, which covers all of its path.
        """
        widths, times = np.diff(self.nodes), np.linspace(start, end, _ROUNDING_TIMES + 2)[1:-1]
        in_g = self._static_rounding if self.equation.potential is None else self._g_rounding(times)
        phase = UNIT_ROUNDOFF * np.abs(self.equation.shift)
        rate = np.sqrt(widths @ ((in_g + phase) ** 2 * self.cell_density(envelope)))
        if (source := self.equation.source) is None:
            return (end - start) * np.minimum(rate, (in_g.max(axis=0) + phase) * norm)
        errors, sizes = self._rounding_of(source, times)
        in_f = errors + phase * end * sizes
        return (end - start) * (rate + np.sqrt(widths @ in_f**2))

    def window_ends(self, envelope: Array) -> tuple[float, float]:
        """What it costs to fade the wave out over the window's rim: a rate, and a norm.

        `docs/bound.md` derives it.
        """
        a, b = self.nodes[[0, -1]]
        rim, widths = RIM * (b - a) / 2, np.diff(self.nodes)
        in_rim = widths - np.diff(self.nodes.clip(a + rim, b - rim))
        squares = self.cell_density(envelope) * in_rim
        # A spline's slope is at most the differences of its coefficients over the cell, times r.
        steepness = 2 * self.data.configuration.degree / widths
        size, slope = np.sqrt(squares.sum()), np.sqrt(squares @ steepness**2)
        rate = SAFETY * self.equation.alpha * (4 * slope / rim + 2 * size / rim**2)
        return float(rate), float(SAFETY * size)

    def cell_density(self, envelope: Array) -> np.ndarray:
        """B-splines are a partition of unity, so their coefficients bound the spline."""
        return np.asarray(envelope)[self.rows].max(axis=1)

    def wall_mass(self, envelope: Array) -> Any:
        """An upper bound on the mass near the walls that have no absorber."""
        ends = self.nodes[0], self.nodes[-1]
        inner = np.clip(self.nodes, *clear_of_walls(ends, self.data.configuration.absorber))
        outer = np.diff(self.nodes) - np.diff(inner)
        return outer[outer > 0] @ np.asarray(envelope)[self.rows[outer > 0]].max(axis=1)

    @lazy
    def _static_rounding(self) -> np.ndarray:
        return self._g_rounding(np.zeros(1))

    def _g_rounding(self, times: np.ndarray) -> np.ndarray:
        """The factor that turns the potential into `g` is rounded, and so is their product."""
        errors, sizes = self._rounding_of(self.data.problem.total_potential, times)
        return (errors + 2 * UNIT_ROUNDOFF * sizes) * self.equation.scale

    def _rounding_of(self, formula: Formula, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The error and the size in the middle of each cell, as means over the times."""
        x, t = map(self.data.widened, ((self.nodes[1:, None] + self.nodes[:-1, None]) / 2, times))
        found = with_rounding(formula, {**self.equation.values, "x": x, "t": t})
        sizes, errors = (np.broadcast_arrays(abs(part), x, t)[0].mean(axis=1) for part in found)
        return errors, sizes

    def _names(self) -> list[str]:
        return ["potential"] if self.equation.source is None else ["potential", "source"]

    def _probes(self, name: str) -> MisfitProbes:
        return gauss_probes(self.nodes, self.data.surveys[name].x.cuts, self.space.grid.x.shape[1])

    def _sample(self, name: str, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        potential, t = self.data.problem.total_potential, self.data.each(self.data.widened(t))
        return np.asarray(
            self.equation.g_anywhere(potential, x, t)
            if name == "potential"
            else self.equation.f(x, t)
        )

    def _norms_in_space(
        self, name: str, start: float, end: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The weights of a quadrature in time, and the cells' misfits at its times."""
        if name == "potential" and self.equation.potential is None:
            yield np.array([end - start]), self._static_norms
            return
        cuts = self.data.surveys[name].t.cuts
        cuts = np.concatenate([[start], cuts[(start < cuts) & (cuts < end)], [end]])
        positions, weights = (np.outer(np.diff(cuts), part) for part in gauss_rule(2))
        times = (cuts[:-1, None] + positions).ravel()
        each = self._probes(name).at.size * self.rows.shape[1] * len(self.data.rows)
        for some in _stretches(times.size, each):
            yield weights.ravel()[some], self._norms(name, times[some])

    @lazy
    def _static_norms(self) -> np.ndarray:
        return self._norms("potential", np.zeros(1))

    def _norms(self, name: str, t: np.ndarray) -> np.ndarray:
        probes, sample = self._probes(name), partial(self._sample, name, t=t)
        if name == "potential":
            return product_misfits(probes, np.asarray(self.space.basis.values)[self.cells], sample)
        return probes.misfits(sample(probes.known), sample(probes.at))

    def _in_cells(self, name: str, effect: Any, squares: np.ndarray, t: float = 0.0) -> Misfit:
        worst, places = squares.argmax(axis=0), np.zeros(self.data.shape)
        for cell in np.unique(worst):
            places = np.where(worst == cell, self._place_in(cell, name, t), places)
        return Misfit(name, "x", SAFETY * effect, SAFETY**2 * squares, places[()])

    def _place_in(self, cell: int, name: str, t: float) -> Any:
        """The middle of the cell's tame piece whose data stand out most."""
        left, right = self.nodes[cell : cell + 2]
        cuts = self.data.surveys[name].x.cuts
        if not (inner := cuts[(left < cuts) & (cuts < right)]).size:
            return (left + right) / 2
        cuts = np.concatenate([[left], inner, [right]])
        middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        if name == "initial value":
            values = self.data.initial(middles)
        else:
            values = self._sample(name, middles, np.array([t]))[:, 0]
        strays = self.data.widened(lengths) * abs(values - values[lengths.argmax()]) ** 2
        return middles[strays.argmax(axis=0)]


def clear_of_walls(ends: tuple[float, float], absorber: Sequence[float]) -> tuple[float, float]:
    """The domain without its `OUTER` part at each end that has no absorber."""
    a, b = ends
    left, right = (0 if width else OUTER * (b - a) for width in absorber or (0, 0))
    return a + left, b - right


def _stretches(count: int, each: int) -> list[slice]:
    size = max(1, _AT_ONCE // each)
    return [slice(start, start + size) for start in range(0, count, size)]
