"""The static, real operator `H = -α ∂² + g` on one mesh, and the reconstruction of its splines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import contract
from jaxschro.backend.structs import lazy
from jaxschro.banded.product import multiply
from jaxschro.scheme.estimates.samples import Sampled, Spline, make_sampler
from jaxschro.shapes import Array
from jaxschro.space.misfit import gauss_probes, product_misfits
from jaxschro.space.poisson import local_kernel, nodal_values_on_a_ring, point_values
from jaxschro.space.space import Space
from jaxschro.space.wave import solve_mass


class Reconstruction(NamedTuple):
    """Real splines `U` and their gaps, at the quadrature points, as `(cells, points, count)`."""

    values: np.ndarray  # U
    gaps: np.ndarray  # w, where U + w lies in H²
    projected: np.ndarray  # P(HU), so that H(U + w) is this plus g w


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    nodes: np.ndarray  # with repeated knots
    space: Space
    alpha: float
    g: np.ndarray  # at the quadrature points

    @lazy
    def band(self) -> np.ndarray:
        potential = self.space.basis.assemble(self.space.grid, self.g)
        return np.asarray(self.alpha * self.space.stiffness + potential)

    @lazy
    def cells(self) -> np.ndarray:
        """The numbers of the cells that have some width."""
        return np.flatnonzero(np.diff(self.nodes))

    @property
    def floor(self) -> float:
        """An energy below all of its levels."""
        return float(self.g.min() - self.alpha / np.ptp(self.nodes) ** 2)

    def reconstruct(self, vectors: np.ndarray) -> Reconstruction:
        """`vectors` are coefficients, as `(rows, count)`."""
        space, grid, alpha, v = self.space, self.space.grid, self.alpha, vectors[:, None]
        spline = Spline(v, solve_mass(space, multiply(self.band, v)) / alpha, None)
        sampler = make_sampler(grid, space.basis, alpha, None, for_paper=False, for_bound=True)
        sampled = Sampled(grid, sampler, spline, alpha, self.g[:, :, None, None], None)
        if space.basis.periodic:  # A running sum would carry rounding to where g is huge.
            moments = contract(local_kernel(grid, space.basis), sampled.load)
            at_nodes: Array | None = nodal_values_on_a_ring(np.asarray(moments))
        else:
            at_nodes = sampled.nodal_gaps
        energy = alpha * space.basis.evaluate(spline.joint)
        parts = sampled.v, point_values(sampled.bubbles, at_nodes), energy
        return Reconstruction(*(np.asarray(part)[:, :, 0] for part in parts))

    def cell_squares(self, samples: np.ndarray) -> np.ndarray:
        """`(cells with width, count)`: their shares in the squared norms of real functions."""
        return np.einsum("cq,cqn->cn", self.space.grid.weights, samples**2)[self.cells]

    def local_sizes(self, vectors: np.ndarray) -> np.ndarray:
        """`(cells with width, degree + 1, count)`: the moduli of each cell's coefficients."""
        return abs(vectors)[self.cells[:, None] + np.arange(self.space.basis.degree + 1)]

    def misfits(
        self, factor: Callable[[np.ndarray], np.ndarray], tame: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        """`(cells with width, count)`: what the quadrature misses of `factor` times each spline."""
        probes = gauss_probes(np.unique(self.nodes), tame, self.g.shape[1])
        splines = np.asarray(self.space.basis.values)[self.cells]
        norms = product_misfits(probes, splines, lambda x: factor(x)[..., None])[..., 0]
        return np.einsum("cj,cjn->cn", norms, self.local_sizes(vectors))
