"""The work that is done once for all rows: the modes, and the terms as small matrices.

The basis functions are `φ = U + w`: splines `U` with their reconstructions. For amplitudes `c` the
function `Φ c` has exactly the residual `Φ (c' + i (Λ + Σ a D) c) + i (r + Σ a E) c`.

On coupled surfaces each basis function lives on one surface. All share the mesh.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxschro.accounting.misfit import clear_of_walls
from jaxschro.backend.structs import lazy
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.inputs.absorber import edges_of
from jaxschro.solvers.modes.columns import (
    ModeSamples,
    column_bound,
    columns_of,
    compressed,
    responses,
    truncated_factor,
)
from jaxschro.solvers.modes.families.family import Family, Unsuited
from jaxschro.solvers.modes.families.terms import PotentialTerm
from jaxschro.space.grid import gauss_rule
from jaxschro.space.meshes.breakpoints import knots_at, with_seam
from jaxschro.space.misfit import SAFETY, MisfitProbes
from jaxschro.space.space import make_space
from jaxschro.space.wave import Wave, transfer_columns
from jaxschro.spectrum.dense import Pairs, dense_pairs, polished, skewness
from jaxschro.spectrum.hamiltonian import Hamiltonian
from jaxschro.waves.modal import ModeShapes

_COMPRESSION = 0.2  # of a mode's own residual: what compressing the terms' residuals may add to it
_NEGLIGIBLE = 1e-3  # of the tolerance: likewise, for modes whose own residual is tiny
_FAINT = 1e-5  # of the norm: less near the walls is left out of their factor


class ModeWeights(NamedTuple):
    """Each `w` bounds a norm by that of `w * c`, for the amplitudes `c`."""

    residual: np.ndarray  # of what the mesh leaves of the modes' own equation
    misfit: np.ndarray  # of what the quadrature misses of the potential
    gap: np.ndarray  # of the distance from the reconstruction to the spline


class _Pushed(NamedTuple):
    """What one term pushes out of the basis, from some modes on to one surface."""

    term: int  # among the active ones
    modes: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class ModalBasis:
    """Some eigenmodes of a family's mean potential, on one mesh."""

    family: Family
    centres: np.ndarray  # the constant that is taken out of each shape, as an exact phase
    operators: list[Hamiltonian]  # of each surface, with the terms' means
    energies: np.ndarray
    vectors: np.ndarray  # (rows, modes): the splines' coefficients
    plain: int  # so many are eigenmodes; the others are responses to what the terms push out
    owners: np.ndarray  # the surface of each; the eigenmodes go through the surfaces level by level

    @property
    def operator(self) -> Hamiltonian:
        """That of the first surface, for the mesh and the space that all of them share."""
        return self.operators[0]

    @property
    def levels(self) -> int:
        """The eigenmodes on each surface."""
        return self.plain // len(self.operators)

    @lazy
    def on(self) -> list[np.ndarray]:
        """The basis functions of each surface."""
        return [np.flatnonzero(self.owners == surface) for surface in self.family.surfaces]

    @property
    def count(self) -> int:
        return self.energies.size

    @property
    def shift(self) -> float:
        """The energy that is taken out of `operator`."""
        return float(self.family.statistics.means @ self.centres)

    @lazy
    def shapes(self) -> ModeShapes:
        return ModeShapes(Wave(self.operator.nodes, self.vectors, self.family.first.periodic))

    @lazy
    def active(self) -> np.ndarray:
        """The terms that need a matrix: they vary with the row or the time, and are no phase."""
        family, is_real = self.family, self.family.statistics.is_real
        has_shape = np.array(["x" in term.shape.names for term in family.terms])
        has_shape |= ~is_real | ~family.is_everywhere
        is_driven = np.array(["t" in term.coefficient.names for term in family.terms])
        return np.flatnonzero(((family.statistics.amplitudes > 0) | is_driven) & has_shape)

    @lazy
    def amplitudes(self) -> np.ndarray:
        """How far each active term's coefficient strays from its mean. It is never zero.

        One that is constant at the samples may still stray by its rounding at other times.
        """
        statistics = self.family.statistics
        return (statistics.amplitudes + statistics.errors.min(axis=1))[self.active] + 1e-100

    @lazy
    def matrices(self) -> np.ndarray:
        """`D`, as `(active terms, modes, modes)`."""
        matrices = np.zeros((self.active.size, self.count, self.count))
        for matrix, term, shape in zip(matrices, self._terms, self._shapes, strict=True):
            for source, target in term.targets.items():
                if source < target and term.is_in(source, target):
                    continue  # it is the transpose of that entry's block
                block = self._phi[target].T @ (shape[:, None] * self._phi[source])
                block = (block + block.T) / 2 if source == target else block
                matrix[np.ix_(self.on[target], self.on[source])] = block
                if term.is_in(source, target):
                    matrix[np.ix_(self.on[source], self.on[target])] = block.T
        return matrices

    @lazy
    def outside(self) -> np.ndarray:
        """`(1 + active terms, rank, modes)`: with coefficients 1 and `a`, it has the norm of `E c`.

        The first block is the residual of the responses, which cancels much of the others.
        """
        allowed, factors = self._allowed / np.sqrt(1 + self.active.size), []
        sizes = np.append(1, self.amplitudes)
        for surface, on_surface in enumerate(self.on):
            residuals = self._scaled(self._columns[surface].residuals[..., self.levels :])
            parts = [_Pushed(-1, on_surface[self.levels :], residuals), *self._pushed_out[surface]]
            blocks = np.concatenate([np.full(part.modes.size, 1 + part.term) for part in parts])
            modes = np.concatenate([part.modes for part in parts])
            columns = np.hstack([part.columns for part in parts])
            factor = truncated_factor(columns, sizes[blocks] / allowed[modes])
            factors.append(np.zeros((sizes.size, len(factor), self.count)))
            factors[-1][blocks, :, modes] = factor.T
        return np.concatenate(factors, axis=1)

    @lazy
    def weights(self) -> ModeWeights:
        misfits = np.sqrt(self.count * self._misfit_squares.sum(axis=0))
        residuals = self._mode_residuals
        if self.active.size:
            # What compressing drops on each surface may come from the modes of any.
            residuals = residuals + self._allowed * np.sqrt(len(self.on))
        gaps = np.zeros(self.count)
        for columns, modes in zip(self._columns, self.on, strict=True):
            gaps[modes] = column_bound(self._scaled(columns.gaps))
        return ModeWeights(residuals, misfits, gaps)

    @lazy
    def norm(self) -> float:
        """An upper bound on the norm of `Φ`."""
        return 1 + self.skewness + float(self.weights.gap.max())

    @lazy
    def skewness(self) -> float:
        """How far the splines are from being orthonormal."""
        return max(skewness(self.operator.space, self.vectors[:, modes]) for modes in self.on)

    def cell_squares(self, occupation: np.ndarray) -> np.ndarray:
        """The cells' shares in the errors of the mesh, where the modes have such amplitudes."""
        squares = self.count * self._misfit_squares @ occupation**2
        for columns, modes in zip(self._columns, self.on, strict=True):
            residuals = self.operator.cell_squares(columns.residuals[..., : self.levels])
            squares += residuals @ occupation[modes[: self.levels]] ** 2
        return squares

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
        row, x = self.family.first, np.ravel(self.operator.space.grid.x)
        left, right = clear_of_walls(self.family.domain, row.absorber)
        zone = ((x < left) | (x > right)) & (row.boundary is None)
        return np.vstack(self._apart([compressed(phi[zone], _FAINT) for phi in self._phi]))

    @lazy
    def in_layers(self) -> list[np.ndarray]:
        """For each layer and then each surface, a factor of the density's weighted integral."""
        x, factors = np.ravel(self.operator.space.grid.x), []
        for term in self.family.layers:
            shape = term.shape.sample({}, x)
            roots = np.sqrt(shape[shape > 0, None])
            factors += self._apart([compressed(roots * phi[shape > 0]) for phi in self._phi])
        return factors

    @lazy
    def at_edges(self) -> np.ndarray:
        """The modes where the layers begin, as `(sides times surfaces, modes)`."""
        if not self.family.first.absorber:
            return np.zeros((0, self.count))
        is_on = self.owners == np.array(self.family.surfaces)[:, None]
        return np.vstack(self.shapes.splines.spline(edges_of(self.family.first))[:, None] * is_on)

    def truncated(self, levels: int) -> "ModalBasis":
        """With only so many eigenmodes on each surface."""
        count = levels * len(self.operators)
        return replace(
            self,
            energies=self.energies[:count],
            vectors=np.ascontiguousarray(self.vectors[:, :count]),
            plain=count,
            owners=self.owners[:count],
        )

    def enriched(self, occupation: np.ndarray) -> "ModalBasis":
        """With the static responses to what the terms push out of modes with such amplitudes."""
        # The shift is complex, so that it meets no level.
        energy = self.energies @ occupation**2 / (occupation @ occupation)
        energy += 0.01j * np.ptp(self.energies)
        energies, vectors, owners = [self.energies], [self.vectors], [self.owners]
        for surface, parts in enumerate(self._pushed_out):
            if not parts:
                continue
            forces = [
                columns * self.amplitudes[term] * occupation[modes]
                for term, modes, columns in parts
            ]
            known = self.vectors[:, self.on[surface]]
            if found := responses(self.operators[surface], known, np.hstack(forces), energy):
                energies.append(found[0])
                vectors.append(found[1])
                owners.append(np.full(found[0].size, surface))
        if len(energies) == 1:
            return self
        return replace(
            self, energies=np.hstack(energies), vectors=np.hstack(vectors), owners=np.hstack(owners)
        )

    def _apart(self, factors: list[np.ndarray]) -> list[np.ndarray]:
        """Each surface's factor, with columns of zeros for the others."""
        wide = [np.zeros((len(factor), self.count)) for factor in factors]
        for whole, modes, factor in zip(wide, self.on, factors, strict=True):
            whole[:, modes] = factor
        return wide

    @lazy
    def _columns(self) -> list[ModeSamples]:
        return [
            columns_of(operator, self.energies[modes], self.vectors[:, modes], self.levels)
            for operator, modes in zip(self.operators, self.on, strict=True)
        ]

    def _scaled(self, samples: np.ndarray) -> np.ndarray:
        """As `(points, modes)`, times the roots of the weights, so that norms are Euclidean."""
        roots = np.sqrt(np.asarray(self.operator.space.grid.weights))
        return (samples * roots[..., None]).reshape(roots.size, -1)

    @lazy
    def _phi(self) -> list[np.ndarray]:
        return [self._scaled(columns.phi) for columns in self._columns]

    @property
    def _terms(self) -> list[PotentialTerm]:
        return [self.family.terms[place] for place in self.active]

    @lazy
    def _shapes(self) -> np.ndarray:
        """The active terms' shapes less their centres, as `(terms, points)`."""
        x = np.ravel(self.operator.space.grid.x)
        return _centred_shapes(self.family, self.centres, x)[self.active]

    @lazy
    def _pushed_out(self) -> list[list[_Pushed]]:
        """For each surface, the parts of `E` that land on it."""
        parts: list[list[_Pushed]] = [[] for _ in self.on]
        for number, (term, shape) in enumerate(zip(self._terms, self._shapes, strict=True)):
            for source, target in term.targets.items():
                block = self.matrices[number][np.ix_(self.on[target], self.on[source])]
                columns = shape[:, None] * self._phi[source] - self._phi[target] @ block
                parts[target].append(_Pushed(number, self.on[source], columns))
        return parts

    @lazy
    def _mode_residuals(self) -> np.ndarray:
        """Weights for what the mesh leaves of the eigenmodes' equation. Responses have zeros."""
        residuals = np.zeros(self.count)
        for columns, modes in zip(self._columns, self.on, strict=True):
            plain = self._scaled(columns.residuals[..., : self.levels])
            residuals[modes[: self.levels]] = column_bound(plain)
        return residuals

    @lazy
    def _allowed(self) -> np.ndarray:
        """For each mode, what compressing `E` may add to its residual."""
        floor = _NEGLIGIBLE * (self.family.tolerances / self.family.ends).min()
        # Columns are divided by this. Below rounding, one column's noise would drown the others.
        floor = max(floor, UNIT_ROUNDOFF * abs(self.energies).max())
        return np.maximum(_COMPRESSION * self._mode_residuals, floor)

    @lazy
    def _misfit_squares(self) -> np.ndarray:
        """`(cells, modes)`, of the potential times each spline, in the row that strays most."""
        family, operator = self.family, self.operator
        points = tuple(gauss_rule(operator.g.shape[1])[0])
        probes = MisfitProbes(
            np.unique(operator.nodes), family.searches.shapes.x.cuts, points, every_cell=True
        )
        shapes = [_centred_shapes(family, self.centres, x) for x in (probes.known, probes.at)]
        total = np.zeros((operator.cells.size, self.count))
        for surface, modes in enumerate(self.on):
            acts = np.array([surface in term.targets for term in family.terms])
            mixtures = [
                family.statistics.means * acts,
                *(np.eye(acts.size)[self.active].T * self.amplitudes).T[acts[self.active]],
            ]
            splines = operator.space.basis.evaluate(self.vectors[:, modes])
            known = np.asarray(splines)[operator.cells]
            probed = probes.interpolate(known)
            for mixture in mixtures:
                at_known, at_probes = (np.tensordot(mixture, at, 1)[..., None] for at in shapes)
                total[:, modes] += probes.misfits(at_known * known, at_probes * probed)
        return (SAFETY * total) ** 2

    @lazy
    def _term_rounding(self) -> tuple[np.ndarray, np.ndarray]:
        """How much each shape, and its rounding, can magnify a wave in this basis."""
        x = np.ravel(self.operator.space.grid.x)
        reach = sum(np.einsum("pk,pk->p", phi, phi) for phi in self._phi)
        pairs = [with_rounding(term.shape, {"x": x}) for term in self.family.terms]
        moduli = np.abs([[np.broadcast_to(part, x.shape) for part in pair] for pair in pairs])
        sizes, errors = np.minimum(np.sqrt(moduli**2 @ reach), moduli.max(axis=2)).T
        return sizes, errors


def first_modes(family: Family, centres: np.ndarray, coarse: np.ndarray, levels: int) -> ModalBasis:
    """The lowest `levels` eigenmodes of each surface on the `coarse` mesh, by a dense solve."""
    operators = _operators(family, centres, coarse)
    pairs = [
        dense_pairs(operator.space, operator.band, levels, operator.floor) for operator in operators
    ]
    return _of_pairs(family, centres, operators, pairs)


def on_finer_mesh(basis: ModalBasis, nodes: np.ndarray) -> ModalBasis:
    """Its eigenmodes, improved by inverse iteration."""
    operators, pairs = _operators(basis.family, basis.centres, nodes), []
    for operator, modes in zip(operators, basis.on, strict=True):
        old, space = basis.vectors[:, modes[: basis.levels]], operator.space
        guesses = transfer_columns(basis.operator.nodes, old, operator.nodes, space)
        pairs.append(polished(space, operator.band, guesses, rounds=1))
    return _of_pairs(basis.family, basis.centres, operators, pairs)


def _of_pairs(
    family: Family, centres: np.ndarray, operators: list[Hamiltonian], pairs: list[Pairs]
) -> ModalBasis:
    energies, vectors = (np.stack(parts, axis=-1) for parts in zip(*pairs, strict=True))
    return ModalBasis(
        family,
        centres,
        operators,
        energies=energies.ravel(),
        vectors=vectors.reshape(len(vectors), -1),
        plain=energies.size,
        owners=np.arange(energies.size) % len(pairs),
    )


def static_potentials(family: Family, centres: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each surface, `g` with the mean of each coefficient, less the shift."""
    is_on = np.array([[term.is_in(j, j) for term in family.terms] for j in family.surfaces])
    return np.tensordot(family.statistics.means * is_on, _centred_shapes(family, centres, x), 1)


def _operators(family: Family, centres: np.ndarray, nodes: np.ndarray) -> list[Hamiltonian]:
    row = family.first
    knots = knots_at(nodes, row.degree, family.cuts, row.cuts, family.rough)
    knots = with_seam(knots, row.degree) if row.periodic else knots
    space = make_space(knots, row.degree, periodic=row.periodic)
    potentials = static_potentials(family, centres, np.asarray(space.grid.x))
    if not (is_finite := np.isfinite(potentials).all(axis=0)).all():
        raise Unsuited(f"the potential is not finite at x = {space.grid.x[~is_finite][0]:.6g}")
    return [Hamiltonian(knots, space, family.alpha, g) for g in potentials]


def _centred_shapes(family: Family, centres: np.ndarray, x: np.ndarray) -> np.ndarray:
    pairs = zip(family.terms, centres, strict=True)
    return np.stack([term.shape.sample({}, x) - centre for term, centre in pairs])
