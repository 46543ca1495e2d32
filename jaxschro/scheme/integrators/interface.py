"""What the rest of the package may ask of a time integrator."""

from typing import Protocol

from jaxschro.scheme.clock import Clock
from jaxschro.scheme.data import Data
from jaxschro.scheme.discrete import DiscreteProblem
from jaxschro.scheme.integrators.crank_nicolson import CrankNicolson, Steppers
from jaxschro.scheme.integrators.pade import Pade
from jaxschro.shapes import Array, Scalar, Vector


class Integrator(Protocol):
    def order(self, *, moving_potential: bool, source: bool) -> int: ...

    def prepare(self, discrete: DiscreteProblem, k: Scalar) -> Steppers:
        """Factors what serves every step of this length."""

    def march(
        self, discrete: DiscreteProblem, prepared: Steppers, u: Vector, clock: Clock, data: Data
    ) -> tuple[Array, Array]:
        """The levels `(rows, block + 1)` from `u` on, and each row's largest `|coefficient|²`.

        Past the clock's stop the levels repeat.
        """


def integrator_for(order: int) -> Integrator:
    return CrankNicolson() if order == 2 else Pade(order // 2)
