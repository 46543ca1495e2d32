"""One wave on a box of several axes, as a sum of sines or of plane waves."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxschro.coordinates import AXES, Positions, by_axis, mesh_of
from jaxschro.formulas.given import State
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.formulas.tree import Node, variable
from jaxschro.space.fourier.grid import (
    MISFIT_MARGIN,
    FourierGrid,
    Rings,
    Shape,
    fourier_grid,
    regridded,
)
from jaxschro.space.fourier.line import masses_of_line, size_for, wavenumbers_of

_AT_ONCE = 2**21  # entries of a table of modes at places
_GROWTH = 1.5  # of each axis from one interpolant to the next
_NEARLY_A_MESH = 4  # times the places: so many combinations of their coordinates are still cheap
ROUNDING_OF_A_MODE = 16 * UNIT_ROUNDOFF  # of the norm, for each along an axis: its phase is rounded

_ModeTable = Callable[[np.ndarray], np.ndarray]  # for each coordinate, a row over an axis's modes


@dataclass(frozen=True, eq=False)
class Series:
    """It is zero beyond a wall, and repeats itself around a ring."""

    amplitudes: np.ndarray  # (*shape), behind an axis of surfaces if those are coupled
    ends: np.ndarray  # (axes, 2)
    rings: Rings
    is_complex: bool = True

    @property
    def shape(self) -> Shape:
        return self.amplitudes.shape[-len(self.rings) :]

    @property
    def grid(self) -> FourierGrid:
        return fourier_grid(self.shape, self.rings)

    @property
    def flat(self) -> np.ndarray:
        """The amplitudes as its `grid` takes them."""
        return self.grid.flat(self.amplitudes)

    @property
    def lengths(self) -> np.ndarray:
        return self.ends[:, 1] - self.ends[:, 0]

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        """The ends of the cells along each axis."""
        return tuple(
            np.linspace(a, b, n + 1) for (a, b), n in zip(self.ends, self.shape, strict=True)
        )

    def __call__(self, x: Positions, slope: int | None = None) -> np.ndarray:
        """The values, or their `slope` along one axis. Any surfaces come first."""
        axes = range(len(self.shape))
        values = self._summed([partial(self._modes, axis, axis == slope) for axis in axes], x)
        return values if self.is_complex else values.real

    def transform(self, wavenumbers: Positions) -> np.ndarray:
        """The integral of the wave times `exp(-i κ·x)`, over `√(2π)` for each axis."""
        axes = range(len(self.shape))
        return self._summed([partial(self._transforms, axis) for axis in axes], wavenumbers)

    def mass(self, box: Iterable[tuple[float, float]] | None = None) -> float:
        """The mass within the box, on all surfaces together."""
        ends = self.ends if box is None else np.array(list(box))
        parts = (ends - self.ends[:, :1]) / self.lengths[:, None]
        return float(max(masses_in_box(self.flat, self.grid, parts).sum(), 0))

    def distance(self, other: "Series") -> float:
        """The L² distance from a wave on the same box."""
        shape = tuple(np.maximum(self.shape, other.shape).tolist())
        ours, theirs = (regridded(w.flat, w.shape, shape, self.rings) for w in (self, other))
        return float(np.linalg.norm(ours - theirs))

    def on_surface(self, surface: int) -> "Series":
        return replace(self, amplitudes=self.amplitudes[surface])

    def as_state(self, error: float, doubt: str | None) -> State:
        rounding = ROUNDING_OF_A_MODE * sum(self.shape) * np.linalg.norm(self.flat)
        periods = np.where(self.rings, self.lengths, np.inf)
        return State(self.tree, float(error + rounding), doubt, tuple(periods.tolist()))

    # As the detail of a formula's operation:

    @cached_property
    def tree(self) -> Node:
        return Node("series", self, list(map(variable, AXES[: len(self.shape)])))

    @cached_property
    def identity(self) -> str:
        content = repr((self.shape, self.ends.tolist(), self.rings, self.is_complex)).encode()
        return hashlib.sha256(content + self.amplitudes.tobytes()).hexdigest()

    @cached_property
    def peak(self) -> np.float64:
        """A bound on the modulus of its values."""
        return abs(self.amplitudes).sum() * np.sqrt(np.prod(2 / self.lengths))

    @property
    def cuts(self) -> list[np.ndarray]:
        """The cuts between its tame pieces, which are two cells each."""
        return [np.union1d(places[::2], places[-1]) for places in self.places]

    def evaluate(self, library: Any, *x: np.ndarray) -> np.ndarray:
        return self(x)

    def _modes(self, axis: int, is_slope: bool, x: np.ndarray) -> np.ndarray:
        length, wavenumbers = self.lengths[axis], wavenumbers_of(self.shape[axis], self.rings[axis])
        s = (x[:, None] - self.ends[axis, 0]) / length
        if self.rings[axis]:
            modes = np.exp(1j * wavenumbers * (s % 1)) * (1j if is_slope else 1)
        else:
            is_inside = (s >= 0) & (s <= 1)
            modes = np.sqrt(2) * (np.cos if is_slope else np.sin)(wavenumbers * s) * is_inside
        return modes * (wavenumbers / length if is_slope else 1) / np.sqrt(length)

    def _transforms(self, axis: int, at: np.ndarray) -> np.ndarray:
        length, wavenumbers = self.lengths[axis], wavenumbers_of(self.shape[axis], self.rings[axis])

        def of_plane_waves(radians: np.ndarray) -> np.ndarray:
            halves = (radians - length * at[:, None]) / 2
            return np.exp(1j * halves) * np.sinc(halves / np.pi)

        table = of_plane_waves(wavenumbers)
        if not self.rings[axis]:
            table = (table - of_plane_waves(-wavenumbers)) / (1j * 2**0.5)
        phases = np.exp(-1j * at[:, None] * self.ends[axis, 0])
        return table * phases * np.sqrt(length / (2 * np.pi))

    def _summed(self, tables: Sequence[_ModeTable], x: Positions) -> np.ndarray:
        """Places that lie on a mesh are taken axis by axis, which is far cheaper."""
        shape, axes = np.broadcast_shapes(*map(np.shape, x)), len(tables)
        lead = self.amplitudes.shape[:-axes]
        lines, picks = zip(*map(_distinct, x), strict=True)
        if not math.prod(shape):
            return np.zeros((*lead, *shape), complex)
        if math.prod(line.size for line in lines) <= _NEARLY_A_MESH * math.prod(shape):
            values = self.amplitudes
            for table, line in zip(tables, lines, strict=True):
                tiles = np.array_split(line, 1 + line.size * values.shape[-axes] // _AT_ONCE)
                parts = [np.tensordot(values, table(some), (-axes, 1)) for some in tiles]
                values = np.concatenate(parts, axis=-1)
            return values[..., *picks]
        points, parts = np.array(np.broadcast_arrays(*x), float).reshape(axes, -1), []
        width = max(*self.shape, self.amplitudes.size // self.shape[-1])
        for some in np.array_split(points, 1 + points.shape[1] * width // _AT_ONCE, axis=1):
            values = self.amplitudes @ tables[-1](some[-1]).T
            for axis in reversed(range(axes - 1)):
                values = np.einsum("...mp,pm->...p", values, tables[axis](some[axis]))
            parts.append(values)
        return np.concatenate(parts, axis=-1).reshape((*lead, *shape))


def interpolants(
    function: Callable[[Positions], np.ndarray],
    ends: np.ndarray,
    rings: Rings,
    shape: Shape,
    most: int,
) -> Iterator[tuple[Series, float]]:
    """On ever finer grids, up to about the `most` points, each with its misfit in L².

    The function is sampled on ascending meshes. Its values may have a first axis of surfaces.
    """
    while True:
        yield _interpolant(function, ends, rings, shape)
        shape = tuple(size_for(np.multiply(shape, _GROWTH)).tolist())
        if math.prod(shape) > most:
            return


def _interpolant(
    function: Callable[[Positions], np.ndarray], ends: np.ndarray, rings: Rings, shape: Shape
) -> tuple[Series, float]:
    grid, root = fourier_grid(shape, rings), np.sqrt(np.ptp(ends, axis=1).prod())

    def on(number: int) -> np.ndarray:
        lines = [np.ravel(part) for part in by_axis(grid.places(ends, number))]
        samples = function(mesh_of(list(map(np.sort, lines))))
        ranks: Any = np.ix_(*(line.argsort().argsort() for line in lines))
        return root * grid.signs(number) * grid.flat(samples[..., *ranks] + 0j)

    spectrum = grid.spectrum_of(on(0))
    misfit = max(np.linalg.norm(on(n) - grid.shifted(spectrum, n)) for n in range(1, grid.grids))
    amplitudes = grid.to_amplitudes(spectrum)
    wave = Series(amplitudes.reshape(*amplitudes.shape[:-1], *shape), ends, rings)
    return wave, float(MISFIT_MARGIN * misfit / np.sqrt(grid.size))


def _distinct(coordinates: Any) -> tuple[np.ndarray, np.ndarray]:
    line, picks = np.unique(np.asarray(coordinates, float), return_inverse=True)
    return line, picks.reshape(np.shape(coordinates))


def weighted_masses(
    amplitudes: np.ndarray, grid: FourierGrid, weights: Sequence[Callable[..., np.ndarray] | None]
) -> np.ndarray:
    """`⟨u, W u⟩` for each wave, where `W` is a product of `weights` that each act on one axis.

    A weight takes amplitudes along a last axis, and whether that is a ring. None leaves them be.
    """
    weighted = amplitudes
    for axis, (line, weight) in enumerate(zip(grid.lines, weights, strict=True)):
        if weight is not None:
            lines = grid.around(axis, weighted).swapaxes(-1, -2)
            weighted = weight(lines, line.periodic).swapaxes(-1, -2).reshape(amplitudes.shape)
    return np.vecdot(amplitudes, weighted).real


def masses_in_box(amplitudes: np.ndarray, grid: FourierGrid, box: np.ndarray) -> np.ndarray:
    """The exact mass of each wave in the `box`, whose ends are parts of the domain's axes."""
    ends = box.clip(0, 1).tolist()
    weights = [partial(masses_of_line, a, b) if b - a < 1 else None for a, b in ends]
    return weighted_masses(amplitudes, grid, weights)
