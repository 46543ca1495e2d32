"""Crank-Nicolson steps on a fixed mesh, one to a time step or several in a row."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxschro.backend.arrays import complex_from, namespace, stored, widen
from jaxschro.backend.lanes import as_numbers, join
from jaxschro.backend.loops import iterate, row
from jaxschro.backend.structs import map_arrays, struct
from jaxschro.banded.system import System
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.data import Data
from jaxschro.scheme.discrete import DiscreteProblem
from jaxschro.scheme.equation import Equation
from jaxschro.shapes import Array, Band, Samples, Scalar, Vector
from jaxschro.space.space import Space


class Part(NamedTuple):
    """A part of every step of a block, over which the potential is frozen."""

    g: Samples
    loads: list[Array] | None  # of the source, `(rows, steps)` for each of the integrator's lengths


@struct
class ImplicitStepper:
    """`H = αK + G`, and `M + ikH/2` factored."""

    hamiltonian: Array  # this, and the vectors of `step`, in the system's layout
    system: System

    def step(self, u: Vector, k: Any, load: Array | None) -> Vector:
        # Solving for the increment scales the factors' rounding by its size, not by that of u;
        # that is what conserves mass over long runs.
        energy = self.system.layout.multiply(self.hamiltonian, u)
        if isinstance(k, float | complex) or k.dtype.kind == "c":
            rhs = (-1j * k) * energy
        else:
            rhs = complex_from(k * energy.imag, -k * energy.real)
        return u + self.system.solve(rhs if load is None else rhs + k * load)


Steppers = tuple[ImplicitStepper, ...]


def make_stepper(
    space: Space, alpha: Scalar, potential: Band, k: Any, solver: str, *, reused: bool = False
) -> ImplicitStepper:
    """`potential` is the band of `g`; with lanes, it gives a stepper in each lane."""
    hamiltonian = alpha * widen(space.stiffness, potential.ndim) + potential
    band = widen(space.mass, potential.ndim) + 0.5j * k * hamiltonian
    system = space.factor(band, solver, for_stepping=reused)
    return ImplicitStepper(system.layout.matrix(hamiltonian), system)


def static_potential(space: Space, equation: Equation) -> Band:
    return space.basis.assemble(space.grid, equation.static_g(space.grid)[..., 0])


def load_of(space: Space, f: Samples) -> Array:
    return stored(join(space.basis.load(space.grid, f)))


@dataclass(frozen=True)
class CrankNicolson:
    """A step is a few parts with a frozen potential, and each part a few steps of these lengths."""

    def order(self, *, moving_potential: bool, source: bool) -> int:
        return 2

    def lengths(self, equation: Equation) -> tuple[complex, ...]:
        """Returns the lengths of a part's short steps, as fractions of the whole step."""
        return (1.0,)

    def parts(self, discrete: DiscreteProblem, clock: Clock, data: Data) -> list[Part]:
        f = data.f_within[1]
        return [Part(data.g_within[1], None if f is None else [load_of(discrete.space, f)])]

    def prepare(self, discrete: DiscreteProblem, k: Scalar) -> Steppers:
        options, space, equation = discrete
        if equation.potential is not None:
            return ()
        potential = static_potential(space, equation)
        return tuple(
            make_stepper(space, equation.alpha, potential, length * k, options.solver, reused=True)
            for length in self.lengths(equation)
        )

    def march(
        self, discrete: DiscreteProblem, prepared: Steppers, u: Vector, clock: Clock, data: Data
    ) -> tuple[Array, Array]:
        options, xp = discrete.options, namespace(u)
        lengths, parts = self.lengths(discrete.equation), []
        if options.fused:
            prepared = _without_derivatives(prepared)
        for g, loads in self.parts(discrete, clock, data):
            by_step = () if prepared else _steppers_by_step(discrete, g, lengths, clock.k)
            layout = (prepared or by_step)[0].system.layout
            parts.append((by_step, loads and [xp.moveaxis(layout.arrange(f), 1, 0) for f in loads]))
        ks = xp.where(clock.done + xp.arange(options.block) < clock.stop, clock.k, 0)

        def run(prepared: Steppers, u: Vector, ks: Array, parts: list) -> tuple[Array, Array]:
            def step(n: Any, u: Vector) -> Vector:
                k = row(ks, n)
                for by_step, loads in parts:
                    steppers = prepared or map_arrays(lambda array: row(array, n), by_step)
                    for i, stepper in enumerate(steppers):
                        u = stepper.step(u, lengths[i] * k, loads and row(loads[i], n))
                return u

            return iterate(step, u, options.block)

        if options.fused:
            from jaxschro.backend.xla import one_kernel

            run = one_kernel(run)
        levels, envelope = run(prepared, layout.arrange(u), ks, parts)
        return layout.restore(xp.moveaxis(levels, 0, 1)), layout.restore(envelope)


def _steppers_by_step(
    discrete: DiscreteProblem, g: Samples, lengths: tuple[complex, ...], k: Scalar
) -> Steppers:
    """Factors a moving potential for each step of a block, along the first axis of each array."""
    options, space, equation = discrete
    potentials = space.basis.assemble(space.grid, as_numbers(g))
    steppers = tuple(
        make_stepper(space, equation.alpha, potentials, length * k, options.solver)
        for length in lengths
    )
    if options.fused:
        steppers = _without_derivatives(steppers)
    return map_arrays(lambda array: namespace(array).moveaxis(array, -1, 0), steppers)


def _without_derivatives(steppers: Steppers) -> Steppers:
    return tuple(
        replace(stepper, system=stepper.system.without_derivatives()) for stepper in steppers
    )
