"""Steps of order 4, 6 and 8, made of Crank-Nicolson steps of complex length.

On static data they are the diagonal Padé approximant of the exponential, which conserves mass. A
source is a polynomial on each step, which the same steps carry along. A potential that depends on
time is frozen on each half of a step, which is the commutator-free Magnus method of order 4.
"""

from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np

from jaxschro.backend.arrays import add_up, stored
from jaxschro.backend.lanes import after, before
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.data import TIME_POINTS, Data, sample_at
from jaxschro.scheme.discrete import DiscreteProblem
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.integrators.crank_nicolson import CrankNicolson, Part, load_of
from jaxschro.shapes import Array
from jaxschro.space.grid import gauss_rule
from jaxschro.space.space import Space

# In each half of a Magnus step, the weight of the data at the earlier of the two Gauss times.
_WEIGHTS_OF_EARLY = 0.5 + 3**-0.5, 0.5 - 3**-0.5


@dataclass(frozen=True)
class Pade(CrankNicolson):
    degree: int

    def order(self, *, moving_potential: bool, source: bool) -> int:
        return min(2 * self.degree, 4 if moving_potential else 6 if source else 8)

    def lengths(self, equation: Equation) -> tuple[complex, ...]:
        lengths = _lengths(self.degree)
        return lengths if equation.potential is None else tuple(length / 2 for length in lengths)

    def parts(self, discrete: DiscreteProblem, clock: Clock, data: Data) -> list[Part]:
        options, space, equation = discrete
        if equation.potential is None:
            return [Part(data.g, None if data.f is None else self._carried_loads(space, data))]
        (early, f_early), (late, f_late) = (
            sample_at(equation, space.grid, clock.times(at, options.block))
            for at in gauss_rule(2)[0]
        )
        parts = []
        for a in _WEIGHTS_OF_EARLY:
            loads = None
            if f_early is not None and f_late is not None:
                loads = [load_of(space, a * f_early + (1 - a) * f_late)] * self.degree
            parts.append(Part(a * early + (1 - a) * late, loads))
        return parts

    def _carried_loads(self, space: Space, data: Data) -> list[Array]:
        """The polynomial goes through both ends, so that stiff waves follow the source exactly."""
        levels, *within = (load_of(space, f) for f in (data.f, *data.f_within) if f is not None)
        known = [before(levels), *within, after(levels)]
        return [
            stored(add_up(weight * load for weight, load in zip(weights, known, strict=True)))
            for weights in _source_weights(self.degree)
        ]


@cache
def _source_weights(q: int) -> list[list[complex]]:
    """Each short step's source, from its values at the ends and the Gauss times of the whole."""
    state = np.linalg.inv(np.vander([0, *TIME_POINTS, 1], increasing=True))  # Taylor coefficients
    derivative, one, weights = np.diag(np.arange(1.0, len(state)), 1), np.eye(len(state)), []
    for length in _lengths(q):
        middle = np.linalg.solve(one - length / 2 * derivative, state)
        state = 2 * middle - state
        weights.append(middle[0].tolist())
    return weights


@cache
def _lengths(q: int) -> tuple[complex, ...]:
    """Exact conjugates stand side by side, so that each pair conserves mass."""
    powers = range(q, -1, -1)
    coefficients = [factorial(2 * q - j) / (factorial(j) * factorial(q - j)) for j in powers]
    roots = np.roots(coefficients)
    roots -= np.polyval(coefficients, roots) / np.polyval(np.polyder(coefficients), roots)
    lengths = sorted(map(complex, -2 / roots), key=lambda length: -length.imag)
    pairs = [length for upper in lengths[: q // 2] for length in (upper, upper.conjugate())]
    return (*pairs, lengths[q // 2].real) if q % 2 else tuple(pairs)
