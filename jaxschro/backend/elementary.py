"""`jax.numpy` for expressions, with a sine and cosine that XLA can vectorise.

On a CPU, XLA calls the C library for each double-precision sine, and a source with an
oscillating factor would then cost more than all the rest of a step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxschro.backend.pairs import Pair, parts, whole
from jaxschro.backend.xla import stored
from jaxschro.formulas.special import in_trace
from jaxschro.shapes import Array

# π/2 in three parts; the first two have so few bits that their multiples are exact up to 2²⁸.
_HALF_PI = (1.570796251296997, 7.549789415861596e-08, 5.390302858158119e-15)
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(8, -1, -1)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1)]


@jax.custom_jvp
def _sine_cosine(angle: Array) -> tuple[Array, Array]:
    """Beyond 4e8 the error grows to that of the angle's own rounding."""
    turns = jnp.floor(angle * (2 / math.pi) + 0.5)
    for part in _HALF_PI:
        angle = angle - turns * part
    sine, cosine = angle * _horner(_SINE, angle**2), _horner(_COSINE, angle**2)
    quadrant = turns - 4 * jnp.floor(turns / 4)
    is_odd = abs(quadrant - 2) == 1
    sine, cosine = jnp.where(is_odd, cosine, sine), jnp.where(is_odd, -sine, cosine)
    sign = jnp.where(quadrant >= 2, -1.0, 1.0)
    return sign * sine, sign * cosine


@_sine_cosine.defjvp
def _derivative(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    sine, cosine = _sine_cosine(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def _horner(coefficients: list[float], square: Array) -> Array:
    value = coefficients[0] * square + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * square + coefficient
    return value


@jax.custom_jvp
def _unsigned(value: Array) -> Array:
    """Turns -0.0 into 0.0. Adding zero would do so too, but XLA drops that addition."""
    return jnp.where(value == 0, 0.0, value)


_unsigned.defjvps(lambda tangent, result, value: tangent)


class _Library:
    """Inside an expression complex values are `Pair`s: `enter` and `leave` convert them."""

    enter, leave, asarray = staticmethod(parts), staticmethod(whole), staticmethod(jnp.asarray)

    def __getattr__(self, name: str) -> Any:
        function = jax.lax.stop_gradient if name == "stop_gradient" else getattr(jnp, name)
        return lambda *values: parts(function(*map(whole, values)))

    def before_broadcasting(self, operands: list[Any]) -> list[Any]:
        """Stores what depends on `t` or `x` alone, which XLA would compute at every pair."""
        shapes = [jnp.shape(whole(operand)) for operand in operands]
        common = jnp.broadcast_shapes(*shapes)
        return [
            operand if shape in ((), common) else _stored_parts(operand)
            for operand, shape in zip(operands, shapes, strict=True)
        ]

    def before_exact_division(self, numerator: Any, divisor: Any) -> list[Any]:
        """XLA would multiply by the reciprocal of a single number, and 49 / 49 would not be 1."""
        if isinstance(numerator, Pair) or isinstance(divisor, Pair):
            return [numerator, divisor]
        return [numerator, jnp.where(jnp.isnan(numerator), 1.0, divisor)]

    def special(self, name: str, *values: Any) -> Any:
        return parts(in_trace(name)(*map(whole, values)))

    def without_signed_zeros(self, value: Any) -> Any:
        if not isinstance(value, Pair):
            return value
        return Pair(_unsigned(value.real), _unsigned(value.imag))

    def where(self, condition: Any, first: Any, second: Any) -> Any:
        condition = whole(condition)
        if not (isinstance(first, Pair) or isinstance(second, Pair)):
            return jnp.where(condition, first, second)
        real = jnp.where(condition, first.real, second.real)
        return Pair(real, jnp.where(condition, first.imag, second.imag))

    def clip(self, value: Any, low: Any, high: Any) -> Any:
        """`jnp.clip` refuses complex numbers, which NumPy orders by their real parts first."""
        if any(isinstance(operand, Pair) for operand in (value, low, high)):
            return self.minimum(self.maximum(value, low), high)
        return jnp.clip(value, low, high)

    def sin(self, value: Any) -> Any:
        return parts(jnp.sin(whole(value))) if isinstance(value, Pair) else _sine_cosine(value)[0]

    def cos(self, value: Any) -> Any:
        return parts(jnp.cos(whole(value))) if isinstance(value, Pair) else _sine_cosine(value)[1]

    def log2(self, value: Any) -> Any:
        """Exact at the powers of two, as NumPy's is, so that its `floor` is the same."""
        result = jnp.log2(whole(value))
        if isinstance(value, Pair):
            return parts(result)
        nearest = jnp.round(result)
        is_whole = (2.0**nearest == value) & jnp.isfinite(result)
        return result + jax.lax.stop_gradient(jnp.where(is_whole, nearest - result, 0))

    def exp(self, value: Any) -> Any:
        if isinstance(value, Pair):
            return turned(jnp.exp(value.real), value.imag)
        return jnp.exp(value)


def _stored_parts(value: Any) -> Any:
    if isinstance(value, Pair):
        return Pair(_stored_parts(value.real), _stored_parts(value.imag))
    return stored(value) if jnp.ndim(value) else value


def turned(value: Any, angle: Array) -> Pair:
    """`value * exp(i angle)`."""
    sine, cosine = map(stored, _sine_cosine(angle))
    return Pair(cosine, sine) * parts(value)


LIBRARY = _Library()
