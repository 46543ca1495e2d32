"""A complex spline on the host: what is stored, drawn and moved between meshes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxschro.backend.arrays import widen
from jaxschro.formulas.given import State, tabled_wave
from jaxschro.formulas.tables import Pieces
from jaxschro.formulas.tree import apply, variable
from jaxschro.shapes import Array
from jaxschro.space.basis import Basis, basis_on
from jaxschro.space.ends import degree_of, onto_domain
from jaxschro.space.grid import Grid, make_grid
from jaxschro.space.space import Space, make_space
from jaxschro.space.splines import containing_cells, spline_tables

_POINTS_AT_ONCE = 16_384


class Frame(NamedTuple):
    """The wave is `spline(x - position) exp(i (wavenumber (x - position) + angle))`."""

    position: float = 0.0
    wavenumber: float = 0.0
    angle: float = 0.0


@dataclass(frozen=True)
class Wave:
    nodes: np.ndarray
    coefficients: np.ndarray  # a row for every spline; see `ends`
    periodic: bool = False
    frame: Frame = Frame()

    @property
    def degree(self) -> int:
        return degree_of(self.nodes.size - 1, len(self.coefficients))

    @property
    def places(self) -> np.ndarray:
        """The nodes, in `x`."""
        return np.unique(self.nodes) + self.frame.position

    def __call__(self, x: ArrayLike, derivative: int = 0) -> np.ndarray:
        """The value or the slope; zero beyond the walls, or beyond a moving window."""
        if not any(self.frame):
            return self.spline(x, derivative)
        position, wavenumber, angle = self.frame
        y = np.asarray(x, float) - position
        values = self.spline(y)
        if derivative:
            values = self.spline(y, 1) + 1j * wavenumber * values
        carrier = widen(np.asarray(np.exp(1j * wavenumber * y)), values.ndim)
        return values * carrier * np.exp(1j * angle)

    def tables(
        self, cells: np.ndarray, offsets: np.ndarray, derivatives: int = 0
    ) -> list[np.ndarray]:
        """The `spline_tables` of its mesh."""
        return spline_tables(
            self.nodes, self.degree, cells, offsets, derivatives, periodic=self.periodic
        )

    def spline(self, x: ArrayLike, derivative: int = 0) -> np.ndarray:
        """The values or a derivative, without the frame."""
        x, parts = np.asarray(x, float), []
        inside = onto_domain(x.ravel(), self.nodes, self.periodic)
        for some in np.array_split(inside, 1 + x.size // _POINTS_AT_ONCE):
            cells = containing_cells(self.nodes, some)
            table = self.tables(cells, (some - self.nodes[cells])[:, None], derivative)[-1]
            nearby = self.coefficients[cells[:, None] + np.arange(self.degree + 1)]
            parts.append(np.einsum("nj,nj...->n...", table[..., 0], nearby))
        is_beyond = ((x < self.nodes[0]) | (x > self.nodes[-1])) & (not self.periodic)
        values = np.concatenate(parts).reshape(x.shape + self.coefficients.shape[1:])
        return np.where(widen(np.asarray(is_beyond), values.ndim), 0j, values)

    def basis_on(self, grid: Grid) -> Basis:
        """Its splines on a refinement of its mesh."""
        return basis_on(self.nodes, self.degree, grid, self.periodic, len(self.coefficients))

    def as_pieces(self) -> tuple[Pieces, Pieces]:
        """The spline's real and imaginary parts, for a formula."""
        breaks = np.unique(self.nodes)
        cells, degree = containing_cells(self.nodes, breaks[:-1]), self.degree
        tables = self.tables(cells, np.zeros((cells.size, 1)), degree)
        nearby = self.coefficients[cells[:, None] + np.arange(degree + 1)]
        taylor = np.stack(
            [(tables[d][..., 0] * nearby).sum(axis=1) / factorial(d) for d in range(degree, -1, -1)]
        )
        real, imaginary = (
            Pieces.of_polynomials(breaks, part) for part in (taylor.real, taylor.imag)
        )
        return real, imaginary

    @cached_property
    def real_pieces(self) -> Pieces:
        """It is kept, since a row needs an eigenstate to start, for its error and in overlaps."""
        return self.as_pieces()[0]

    def as_state(self, error: float, doubt: str | None) -> State:
        position, wavenumber, angle = self.frame
        if not any(self.frame):
            return State(tabled_wave(*self.as_pieces()), error, doubt)
        y = variable("x") - position
        carrier = apply("exp", 1j * wavenumber * y) * np.exp(1j * angle)
        return State(tabled_wave(*self.as_pieces(), y) * carrier, error, doubt)

    def mass(self, left: float = -np.inf, right: float = np.inf) -> float:
        position = self.frame.position
        grid = make_grid(np.clip(self.nodes, left - position, right - position), self.degree + 1)
        density = abs(self.spline(grid.x)) ** 2
        return float(np.sum(widen(grid.weights, density.ndim) * density))

    def blend(self, other: "Wave", fraction: float) -> "Wave":
        """Linear interpolation towards `other`; between two meshes it lives on their union."""
        nodes, ends = self.nodes, [self.coefficients, other.coefficients]
        if not np.array_equal(nodes, other.nodes):
            nodes = np.union1d(nodes, other.nodes)
            space = make_space(nodes, self.degree, periodic=self.periodic)
            ends = [project(space, wave(space.grid.x)) for wave in (self, other)]
        return Wave(nodes, (1 - fraction) * ends[0] + fraction * ends[1], self.periodic)

    def distance(self, other: "Wave") -> float:
        """The exact L² distance."""
        return float(distances([self], [other])[0])


def distances(first: Sequence[Wave], second: Sequence[Wave]) -> np.ndarray:
    """The L² distance of each pair. The waves of each list share their mesh."""
    has_same_ends = np.array_equal(first[0].nodes[[0, -1]], second[0].nodes[[0, -1]])
    if not has_same_ends or any(any(wave.frame) for wave in (*first, *second)):
        return np.array(
            [_distance_across_frames(*pair) for pair in zip(first, second, strict=True)]
        )
    nodes = np.union1d(first[0].nodes, second[0].nodes)
    grid = make_grid(nodes, max(first[0].degree, second[0].degree) + 1)
    ours, theirs = (
        waves[0].basis_on(grid).evaluate(np.stack([wave.coefficients for wave in waves], axis=1))
        for waves in (first, second)
    )
    gap = ours - theirs
    return np.sqrt(np.tensordot(grid.weights, gap.real**2 + gap.imag**2))


def resolving(nodes: np.ndarray, wavenumber: float) -> np.ndarray:
    """Adds nodes, so that a plane wave turns by at most four radians in a cell."""
    count = 2 + int(abs(wavenumber) * np.ptp(nodes) / 4)
    return np.union1d(nodes, np.linspace(nodes[0], nodes[-1], count))


def _distance_across_frames(first: Wave, second: Wave) -> float:
    window = min(first.places, second.places, key=np.ptp)
    nodes = np.union1d(first.places, second.places)
    beat = first.frame.wavenumber - second.frame.wavenumber
    grid = make_grid(np.union1d(nodes, resolving(window, beat)), 10)
    return float(np.sqrt(np.sum(grid.weights * abs(first(grid.x) - second(grid.x)) ** 2)))


def solve_mass(space: Space, load: Array) -> np.ndarray:
    return np.asarray(space.factor(space.mass, "host").solve(load))


def project(space: Space, samples: Array) -> np.ndarray:
    """The coefficients of the L² projection."""
    return solve_mass(space, space.basis.load(space.grid, samples))


def transfer(wave: Wave, nodes: np.ndarray, space: Space) -> np.ndarray:
    """The coefficients of the L² projection onto the space of `nodes`."""
    return transfer_columns(wave.nodes, wave.coefficients, nodes, space)


def transfer_columns(
    old_nodes: np.ndarray, coefficients: np.ndarray, nodes: np.ndarray, space: Space
) -> np.ndarray:
    """Likewise for one spline or a column for each. It is exact, on the union of the meshes."""
    degree, periodic = space.basis.degree, space.basis.periodic
    union = make_grid(np.union1d(old_nodes, nodes), degree + 1)
    values = basis_on(old_nodes, degree, union, periodic, len(coefficients)).evaluate(coefficients)
    basis = basis_on(nodes, degree, union, periodic, space.basis.rows)
    return solve_mass(space, basis.load(union, values))


def flux(alpha: float | np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The current `2α Im(ū u_x)` of the continuity equation."""
    return 2 * alpha * (values.conj() * slopes).imag
