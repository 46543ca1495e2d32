"""Special functions, on the host and in a trace."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

ARGUMENTS = {"hermite": (2,), "laguerre": (2, 3), "factorial": (1,), "gamma": (1,), "airy_ai": (1,)}
SPECIAL = {*ARGUMENTS, "erf", "erfc", "expit"}
_MOST_TERMS = 500  # the highest degree of a polynomial, which limits the recurrence's cost


def _raised(name: str, x: Any, k: Any, n: Any, pair: tuple[Any, Any]) -> tuple[Any, Any]:
    """The polynomials of degrees `n + 1` and `n`, from the `pair` of degrees `n` and `n - 1`.

    They are the physicists' Hermite polynomials, or the Laguerre polynomials `k`.
    """
    present, previous = pair
    if name == "hermite":
        return 2 * x * present - 2 * n * previous, present
    return ((2 * n + 1 + k - x) * present - (n + k) * previous) * (1 / (n + 1)), present


def polynomial(name: str, degree: Any, *others: Any) -> Any:
    """Takes numbers, arrays or nodes. A degree that is not a small whole number gives NaN."""
    x, k = others[-1], others[0] if len(others) > 1 else 0
    if np.ndim(degree) or not (0 <= degree <= _MOST_TERMS and degree == int(degree)):
        return x * np.nan
    pair = x * 0 + 1, 0
    for n in range(int(degree)):
        pair = _raised(name, x, k, n, pair)
    return pair[0]


def on_host(name: str, *operands: Any) -> Any:
    if name in ("hermite", "laguerre"):
        return polynomial(name, *operands)
    from scipy import special

    (x,) = operands
    if name == "expit" and np.iscomplexobj(x):
        return 1 / (1 + np.exp(-x))
    if name == "airy_ai":
        # SciPy's value is wrong if the imaginary part is a negative zero, which the sum removes.
        return np.where(np.real(x) > 200 + abs(np.imag(x)), 0, special.airy(x + 0.0)[0])
    return special.gamma(x + 1) if name == "factorial" else getattr(special, name)(x)


def in_trace(name: str) -> Callable[..., Any]:
    import jax
    import jax.numpy as jnp
    from jax.scipy import special

    def by_recurrence(degree: Any, *others: Any) -> Any:
        if not isinstance(degree, jax.core.Tracer):
            return polynomial(name, degree, *others)
        x, k = others[-1], others[0] if len(others) > 1 else 0
        first = jnp.ones_like(x + k), jnp.zeros_like(x + k)
        is_valid = (degree >= 0) & (degree <= _MOST_TERMS) & (degree == jnp.floor(degree))
        count = jnp.where(is_valid, degree, 0).astype(int)
        value, _ = jax.lax.fori_loop(0, count, partial(_raised, name, x, k), first)
        return jnp.where(is_valid, value, np.nan)

    def by_callback(x: Any) -> Any:
        is_complex = jnp.iscomplexobj(x)

        # The values travel as bits, since the callback's thread may be in single precision.
        def compute(bits: Any) -> np.ndarray:
            values = np.array(bits).ravel().view(complex if is_complex else float)
            return on_host(name, values).view(np.uint32).reshape(bits.shape)

        parts = jnp.stack([x.real, x.imag], axis=-1) if is_complex else jnp.asarray(x)
        bits = jax.lax.bitcast_convert_type(parts, np.uint32)
        bits = jax.pure_callback(compute, bits, bits, vmap_method="expand_dims")
        parts = jax.lax.bitcast_convert_type(bits, float)
        return jax.lax.complex(parts[..., 0], parts[..., 1]) if is_complex else parts

    def by_jax_if_possible(x: Any) -> Any:
        if name == "airy_ai" or (name in ("erf", "erfc") and jnp.iscomplexobj(x)):
            return by_callback(x)
        if name == "factorial":
            return special.gamma(x + 1)
        return getattr(special, name)(x)

    return by_recurrence if name in ("hermite", "laguerre") else by_jax_if_possible
