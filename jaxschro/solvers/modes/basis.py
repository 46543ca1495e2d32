"""The work that is done once for all rows: the modes, and the terms as small matrices.

The basis functions are `φ = U + w`: splines `U` with their reconstructions. For amplitudes `c` the
function `Φ c` has exactly the residual `Φ (c' + i (Λ + Σ a D) c) + i (r + Σ a E) c`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxschro.analysis.advice import OUTER
from jaxschro.backend.structs import lazy
from jaxschro.banded.product import multiply
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.inputs.absorber import edges_of
from jaxschro.solvers.modes.family import Family, Unsuited
from jaxschro.space.grid import gauss_rule
from jaxschro.space.meshes.breakpoints import knots_at
from jaxschro.space.misfit import SAFETY, Probes
from jaxschro.space.space import make_space
from jaxschro.space.wave import Wave, transfer_columns
from jaxschro.spectrum.dense import best_combinations, dense_pairs, polished
from jaxschro.spectrum.hamiltonian import Hamiltonian

_MOST_RESPONSES = 24  # that enrich a basis
_FAINTEST_RESPONSE = 1e-5  # of the strongest; the Gram matrix that finds them is no sharper
_COMPRESSION = 0.2  # of a mode's own residual: what compressing the terms' residuals may add to it
_NEGLIGIBLE = 1e-3  # of the tolerance: likewise, for modes whose own residual is tiny
_FAINT = 1e-5  # of the norm: less near the walls is left out of their factor


class Weights(NamedTuple):
    """Each `w` bounds a norm by that of `w * c`, for the amplitudes `c`."""

    residual: np.ndarray  # of what the mesh leaves of the modes' own equation
    misfit: np.ndarray  # of what the quadrature misses of the potential
    gap: np.ndarray  # of the distance from the reconstruction to the spline


class Columns(NamedTuple):
    """Functions at the quadrature points, as `(cells, points, modes)`."""

    phi: np.ndarray
    gaps: np.ndarray  # w
    residuals: np.ndarray  # r


@dataclass(frozen=True, eq=False)
class Basis:
    family: Family
    centres: np.ndarray  # the constant that is taken out of each shape, as an exact phase
    operator: Hamiltonian  # with the terms' means
    energies: np.ndarray
    vectors: np.ndarray  # (rows, modes): the splines' coefficients
    plain: int  # so many are eigenmodes; the others are responses to what the terms push out

    @property
    def count(self) -> int:
        return self.energies.size

    @property
    def shift(self) -> float:
        """The energy that is taken out of `operator`."""
        return float(self.family.statistics.means @ self.centres)

    @lazy
    def splines(self) -> Wave:
        return Wave(self.operator.nodes, self.vectors, self.family.first.periodic)

    @lazy
    def active(self) -> np.ndarray:
        """The terms that need a matrix: they vary with the row or the time, and are no phase."""
        family, is_real = self.family, self.family.statistics.is_real
        has_shape = np.array(["x" in term.shape.names for term in family.terms]) | ~is_real
        is_driven = np.array(["t" in term.coefficient.names for term in family.terms])
        return np.flatnonzero(((family.statistics.amplitudes > 0) | is_driven) & has_shape)

    @lazy
    def amplitudes(self) -> np.ndarray:
        """Of the active terms' coefficients."""
        return self.family.statistics.amplitudes[self.active] + 1e-100

    @lazy
    def matrices(self) -> np.ndarray:
        """`D`, as `(active terms, modes, modes)`."""
        products = [self._phi.T @ (shape[:, None] * self._phi) for shape in self._shapes]
        return np.array([(product + product.T) / 2 for product in products]).reshape(
            -1, self.count, self.count
        )

    @lazy
    def outside(self) -> np.ndarray:
        """`(1 + active terms, rank, modes)`: with coefficients 1 and `a`, it has the norm of `E c`.

        The first block is the residual of the responses, which cancels much of the others.
        """
        own = self._scaled(self._columns.residuals[..., self.plain :])
        blocks = [own, *self._pushed_out]
        allowed = self._allowed / np.sqrt(len(blocks))
        scales = np.concatenate(
            [1 / allowed[self.plain :], np.outer(self.amplitudes, 1 / allowed).ravel()]
        )
        if not scales.size:
            return np.zeros((1, 0, self.count))
        # A Gram matrix of terms that cancel would lose half of the digits.
        triangle = linalg.qr(np.hstack(blocks), mode="raw", overwrite_a=True, check_finite=False)[1]
        _, sizes, directions = linalg.svd(
            triangle * scales, full_matrices=False, check_finite=False
        )
        factor = (sizes[:, None] * directions / scales)[sizes > 1]
        factor = np.pad(factor, [(0, 0), (self.plain, 0)])
        return np.ascontiguousarray(factor.reshape(-1, len(blocks), self.count).swapaxes(0, 1))

    @lazy
    def weights(self) -> Weights:
        misfits = np.sqrt(self.count * self._misfit_squares.sum(axis=0))
        residual = self._own_residuals + self._allowed * bool(self.active.size)
        return Weights(residual, misfits, _column_bound(self._scaled(self._columns.gaps)))

    @lazy
    def norm(self) -> float:
        """At least that of `Φ`."""
        return 1 + float(self.weights.gap.max())

    def cell_squares(self, occupation: np.ndarray) -> np.ndarray:
        """The cells' shares in the errors of the mesh, where the modes have such amplitudes."""
        residuals = self.operator.cell_squares(self._columns.residuals[..., : self.plain])
        misfits = self.count * self._misfit_squares @ occupation**2
        return residuals @ occupation[: self.plain] ** 2 + misfits

    def rounding(self, rows: np.ndarray) -> np.ndarray:
        """What rounding can add to the residual of each row, for a wave of norm 1."""
        statistics, (sizes, errors) = self.family.statistics, self._term_rounding
        scale = abs(self.energies).max() + self.amplitudes @ sizes[self.active]
        # The terms are added and shifted, and the phase is multiplied out: four roundings each.
        of_terms = (errors + 4 * UNIT_ROUNDOFF * sizes) @ np.maximum(
            statistics.sizes[:, rows], abs(statistics.means[:, None])
        )
        of_algebra = 4 * UNIT_ROUNDOFF * np.sqrt(self.count) * scale
        return of_terms + sizes @ statistics.errors[:, rows] + of_algebra

    @lazy
    def near_walls(self) -> np.ndarray:
        """A factor of the mass near the walls that have no absorber, if walls may be a mistake."""
        row, x, (a, b) = self.family.first, np.ravel(self.operator.space.grid.x), self.family.domain
        left, right = (OUTER * (b - a) * (not width) for width in row.absorber or (0, 0))
        zone = self._phi[((x < a + left) | (x > b - right)) & (row.boundary is None)]
        return _compressed(zone, _FAINT)

    @lazy
    def in_layers(self) -> list[np.ndarray]:
        """For each layer, a factor of the integral of its shape times the density."""
        x, factors = np.ravel(self.operator.space.grid.x), []
        for term in self.family.terms[len(self.family.own_terms or ()) :]:
            shape = term.shape.sample({}, x)
            factors.append(_compressed(np.sqrt(shape[shape > 0, None]) * self._phi[shape > 0]))
        return factors

    @lazy
    def at_edges(self) -> np.ndarray:
        """The modes where the layers begin, as `(sides, modes)`."""
        if not self.family.first.absorber:
            return np.zeros((0, self.count))
        return self.splines.spline(edges_of(self.family.first))

    def truncated(self, count: int) -> "Basis":
        energies, vectors = self.energies[:count], np.ascontiguousarray(self.vectors[:, :count])
        return replace(self, energies=energies, vectors=vectors, plain=count)

    def enriched(self, occupation: np.ndarray) -> "Basis":
        """With the static responses to what the terms push out of modes with such amplitudes."""
        space, band, grid = self.operator.space, self.operator.band, self.operator.space.grid
        pushed = np.hstack(self._pushed_out) * np.outer(self.amplitudes, occupation).ravel()
        squares, mixtures = np.linalg.eigh(pushed.T @ pushed)
        strong = np.flatnonzero(squares > _FAINTEST_RESPONSE**2 * squares[-1])[-_MOST_RESPONSES:]
        if not strong.size:
            return self
        forces = (pushed @ mixtures[:, strong]).reshape(*grid.x.shape, -1)
        loads = space.basis.load(grid, forces / np.sqrt(grid.weights + 1e-300)[..., None])
        # The shift is complex, so that it meets no level.
        energy = self.energies @ occupation**2 / (occupation @ occupation)
        shifted = band - (energy + 0.01j * np.ptp(self.energies)) * space.mass
        system = space.factor(shifted, "host")
        known = self.vectors
        # A wave holds a range of energies, which the responses to the responses serve.
        for _ in range(max(1, _MOST_RESPONSES // strong.size)):
            new = np.stack([system.solve(load + 0j).real for load in loads.T], axis=1)
            for _ in range(2):
                new /= abs(new).max(axis=0) + 1e-300
                new -= known @ (known.T @ multiply(space.mass, new))
                masses, mixtures = np.linalg.eigh(new.T @ multiply(space.mass, new))
                is_kept = masses > 1e-10 * masses[-1]
                new = new @ (mixtures[:, is_kept] / np.sqrt(masses[is_kept]))
            known, loads = np.hstack([known, new]), multiply(space.mass, new)
            if not new.size:
                return self
        energies, responses = best_combinations(space, band, known[:, self.count :])
        return replace(
            self,
            energies=np.append(self.energies, energies),
            vectors=np.hstack([self.vectors, responses]),
        )

    @lazy
    def _columns(self) -> Columns:
        operator, g = self.operator, self.operator.g[..., None]
        values, gaps, projected = operator.reconstruct(self.vectors)
        if self.family.first.periodic:  # a constant is free there, and would couple all modes
            weights = np.asarray(operator.space.grid.weights)
            gaps = gaps - np.tensordot(weights / weights.sum(), gaps, 2)
        # A response must cancel a term's jumps, which its reconstruction would smooth away.
        gaps = gaps * (np.arange(self.count) < self.plain)
        residuals = projected - self.energies * values + (g - self.energies) * gaps
        if self.plain < self.count:
            own, responses = values[..., self.plain :], self.vectors[:, self.plain :]
            curvatures = operator.space.basis.evaluate(responses, 2)
            residuals[..., self.plain :] = (g - self.energies[self.plain :]) * own
            residuals[..., self.plain :] -= operator.alpha * curvatures
        return Columns(values + gaps, gaps, residuals)

    def _scaled(self, samples: np.ndarray) -> np.ndarray:
        """As `(points, modes)`, times the roots of the weights, so that norms are Euclidean."""
        roots = np.sqrt(np.asarray(self.operator.space.grid.weights))
        return (samples * roots[..., None]).reshape(roots.size, -1)

    @lazy
    def _phi(self) -> np.ndarray:
        return self._scaled(self._columns.phi)

    @lazy
    def _shapes(self) -> np.ndarray:
        """Of the active terms, as `(terms, points)`."""
        x = np.ravel(self.operator.space.grid.x)
        return _centred_shapes(self.family, self.centres, x)[self.active]

    @lazy
    def _pushed_out(self) -> list[np.ndarray]:
        """`E` of each active term."""
        pairs = zip(self._shapes, self.matrices, strict=True)
        return [shape[:, None] * self._phi - self._phi @ matrix for shape, matrix in pairs]

    @lazy
    def _own_residuals(self) -> np.ndarray:
        own = _column_bound(self._scaled(self._columns.residuals[..., : self.plain]))
        return np.pad(own, (0, self.count - self.plain))

    @lazy
    def _allowed(self) -> np.ndarray:
        floor = _NEGLIGIBLE * (self.family.tolerances / self.family.ends).min()
        return np.maximum(_COMPRESSION * self._own_residuals, floor)

    @lazy
    def _misfit_squares(self) -> np.ndarray:
        """`(cells, modes)`, of the potential times each spline, in the row that strays most."""
        family, operator = self.family, self.operator
        points = tuple(gauss_rule(operator.g.shape[1])[0])
        probes = Probes(np.unique(operator.nodes), family.shapes.x.cuts, points, every_cell=True)
        known = np.asarray(operator.space.basis.evaluate(self.vectors))[operator.cells]
        probed = probes.interpolate(known)
        shapes = [_centred_shapes(family, self.centres, x) for x in (probes.known, probes.at)]
        mixtures = [
            family.statistics.means,
            *(np.eye(len(family.terms))[self.active].T * self.amplitudes).T,
        ]
        total = 0.0
        for mixture in mixtures:
            at_known, at_probes = (np.tensordot(mixture, own, 1)[..., None] for own in shapes)
            total = total + probes.misfits(at_known * known, at_probes * probed)
        return (SAFETY * np.asarray(total)) ** 2

    @lazy
    def _term_rounding(self) -> tuple[np.ndarray, np.ndarray]:
        """How much each shape, and its rounding, can magnify a wave in this basis."""
        x = np.ravel(self.operator.space.grid.x)
        reach = np.einsum("pk,pk->p", self._phi, self._phi)
        found = [with_rounding(term.shape, {"x": x}) for term in self.family.terms]
        moduli = np.array(
            [[np.broadcast_to(abs(part), x.shape) for part in pair] for pair in found]
        )
        sizes, errors = np.minimum(np.sqrt(moduli**2 @ reach), moduli.max(axis=2)).T
        return sizes, errors


def first_modes(family: Family, centres: np.ndarray, coarse: np.ndarray, count: int) -> Basis:
    """By a dense solve."""
    operator = _operator(family, centres, coarse)
    energies, vectors = dense_pairs(operator.space, operator.band, count, operator.floor)
    return Basis(family, centres, operator, energies, vectors, count)


def on_finer_mesh(basis: Basis, nodes: np.ndarray) -> Basis:
    """Its eigenmodes, improved by inverse iteration."""
    operator = _operator(basis.family, basis.centres, nodes)
    old, space = basis.vectors[:, : basis.plain], operator.space
    guesses = transfer_columns(basis.operator.nodes, old, operator.nodes, space)
    energies, vectors = polished(space, operator.band, guesses, rounds=1)
    return replace(basis, operator=operator, energies=energies, vectors=vectors)


def static_potential(family: Family, centres: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`g` with the mean of each coefficient, less the shift."""
    return np.tensordot(family.statistics.means, _centred_shapes(family, centres, x), 1)


def _operator(family: Family, centres: np.ndarray, nodes: np.ndarray) -> Hamiltonian:
    row = family.first
    knots = knots_at(nodes, row.degree, family.cuts, row.cuts, family.rough)
    space = make_space(knots, row.degree, periodic=row.periodic)
    g = static_potential(family, centres, np.asarray(space.grid.x))
    if not np.isfinite(g).all():
        raise Unsuited(f"the potential is not finite at x = {space.grid.x[~np.isfinite(g)][0]:.6g}")
    return Hamiltonian(knots, space, family.alpha, g)


def _centred_shapes(family: Family, centres: np.ndarray, x: np.ndarray) -> np.ndarray:
    pairs = zip(family.terms, centres, strict=True)
    return np.stack([term.shape.sample({}, x) - centre for term, centre in pairs])


def _compressed(samples: np.ndarray, negligible: float = UNIT_ROUNDOFF) -> np.ndarray:
    """A matrix with few rows, whose products have the same norms."""
    if not samples.size:
        return samples
    _, sizes, directions = np.linalg.svd(np.linalg.qr(samples, mode="r"), full_matrices=False)
    return (sizes[:, None] * directions)[sizes > negligible]


def _column_bound(columns: np.ndarray) -> np.ndarray:
    """Weights `w` with `‖columns c‖ ≤ ‖w c‖`. Errors of different modes are nearly orthogonal."""
    gram = columns.T @ columns
    norms = np.sqrt(np.diag(gram)) + 1e-150
    return norms * np.sqrt(np.linalg.eigvalsh(gram / np.outer(norms, norms))[-1] + 1e-8)
