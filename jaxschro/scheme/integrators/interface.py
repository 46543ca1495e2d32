"""What the rest of the package may ask of a time integrator."""

from typing import Protocol

from jaxschro.scheme.clock import Clock
from jaxschro.scheme.data import Data
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.integrators.crank_nicolson import CrankNicolson, Steppers
from jaxschro.scheme.integrators.pade import Pade
from jaxschro.scheme.options import Options
from jaxschro.shapes import Array, Scalar, Vector
from jaxschro.space.space import Space


class Integrator(Protocol):
    def order(self, *, moving_potential: bool, source: bool) -> int: ...

    def prepare(self, options: Options, space: Space, equation: Equation, k: Scalar) -> Steppers:
        """What serves every step of this length."""

    def march(
        self,
        options: Options,
        space: Space,
        equation: Equation,
        prepared: Steppers,
        u: Vector,
        clock: Clock,
        data: Data,
    ) -> tuple[Array, Array]:
        """The levels `(rows, block + 1)` from `u` on, and each row's largest `|coefficient|²`.

        Past the clock's stop the levels repeat.
        """


def integrator_for(options: Options) -> Integrator:
    return CrankNicolson() if options.order == 2 else Pade(options.order // 2)
