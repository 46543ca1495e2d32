"""A mesh with everything that a run needs on it."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from jaxschro.accounting.misfit import MisfitMeter
from jaxschro.backend.structs import lazy
from jaxschro.banded.product import multiply
from jaxschro.formulas.arrays import numbers_of
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.results.status import failure, require_finite
from jaxschro.scheme.equation import Equation, equation_of
from jaxschro.scheme.invariants import Invariants, invariants
from jaxschro.shapes import Array
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.ends import rows_of, unknowns_of
from jaxschro.space.grid import Grid
from jaxschro.space.space import Space, make_space
from jaxschro.space.wave import Wave, project, solve_mass


@dataclass
class Discretisation:
    """The arrays are padded to `capacity` cells, and `shift` is taken off the energy.

    For a cohort, all but the mesh and its tables has a last axis of rows.
    """

    setup: Setup
    nodes: np.ndarray  # with repeated knots
    capacity: int
    shift: Any = 0.0

    def __post_init__(self) -> None:
        if np.count_nonzero(np.diff(self.nodes)) < self.nodes.size - 1 - self.setup.repeats:
            raise failure("the cells are too short for double precision")
        row = self.configuration
        self.space = _space(self.nodes.tobytes(), row.degree, self.capacity, row.periodic)
        self.equation = self.equation_on(self.space.grid)
        with_values = replace(
            self.equation, values={**self.equation.values, **self.setup.data.values}
        )
        self.meter = MisfitMeter(
            self.setup.data, self.nodes, self.space, with_values, panels=self.setup.panels
        )
        if self.equation.steady is not None:
            self._require_finite("potential", self.equation.steady[0])

    @property
    def problem(self) -> Problem:
        return self.setup.problem

    @property
    def configuration(self) -> Configuration:
        return self.setup.configuration

    @property
    def cells(self) -> int:
        return self.meter.cells.size

    @property
    def unknowns(self) -> int:
        row = self.configuration
        return unknowns_of(self.nodes.size - 1, row.degree, row.periodic)

    @property
    def rows(self) -> int:
        """The number of coefficients, without the padding."""
        return rows_of(self.nodes.size - 1, self.configuration.degree)

    def equation_on(self, grid: Grid) -> Equation:
        data = self.setup.data
        values = {name: np.float64(numbers_of(value)) for name, value in data.values.items()}
        return equation_of(self.problem, values, grid, data.each(np.float64(self.shift)), np)

    def shift_by(self, shift: Any) -> None:
        self.shift, self.equation = shift, replace(self.equation, shift=np.float64(shift))
        self.meter.equation = replace(self.meter.equation, shift=shift)

    @lazy
    def projected_initial(self) -> tuple[Array, Array]:
        """`U⁰`, and `u0` at the quadrature points."""
        samples = self.setup.data.initial(self.space.grid.x)
        self._require_finite("initial value", samples)
        return project(self.space, samples), samples

    def wave(self, u: Array) -> Wave:
        return Wave(self.nodes, np.array(u[: self.rows]), self.configuration.periodic)

    def norm(self, samples: Array) -> Any:
        return np.sqrt(np.tensordot(self.space.grid.weights, samples.real**2 + samples.imag**2))

    def cell_squares(self, samples: Array) -> np.ndarray:
        squares = samples.real**2 + samples.imag**2
        return np.einsum("cq,cq->c", self.space.grid.weights, squares)[self.meter.cells]

    def g(self, t: float) -> Array:
        """The real part of the potential term at the quadrature points, less the energy shift."""
        times = np.full((1, *self.setup.data.shape), t)
        return self.equation.g(self.space.grid, times)[:, :, 0].real

    def invariants(self, u: Array, t: float) -> Invariants:
        """The mass and the energy of `u`, with the energy shift put back."""
        return invariants(self.space, self.equation.alpha, self.g(t) + self.shift, u)

    def hamiltonian(self, t: float) -> Array:
        potential = self.space.basis.assemble(self.space.grid, self.g(t))
        return self.equation.alpha * self.setup.data.widened(self.space.stiffness) + potential

    def frequencies(self, u: Array, t: float) -> tuple[Any, Any]:
        """The mean and the standard deviation of the shifted energy of `u`."""

        def product(left: Array, right: Array) -> Array:
            return (left.real * right.real + left.imag * right.imag).sum(axis=0)

        space, samples = self.space, self.space.basis.evaluate(u)
        applied = self.equation.alpha * multiply(space.stiffness, u)
        applied += space.basis.load(space.grid, self.g(t) * samples)
        mass = product(u, multiply(space.mass, u))
        mass = np.where(mass, mass, 1)
        mean = product(u, applied) / mass
        square = product(applied, solve_mass(self.space, applied)) / mass
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def _require_finite(self, name: str, samples: Array) -> None:
        data = self.setup.data
        require_finite(name, samples, data.each(data.widened(self.space.grid.x)))


@lru_cache(maxsize=4)
def _space(nodes: bytes, degree: int, capacity: int, periodic: bool) -> Space:
    """A sweep over anything but the mesh builds its space once."""
    return make_space(np.frombuffer(nodes), degree, capacity, periodic=periodic)
