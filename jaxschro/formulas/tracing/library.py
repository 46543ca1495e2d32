"""Functions of JAX's library that a tree has as one node.

JAX spells them with switches that change nothing, which would count as kinks. A call's name only
says which function to compare it with: derivatives, mapped copies and users' functions share it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxschro.formulas.tables import PastEnds, Pieces
from jaxschro.formulas.tracing.node_arrays import Arrays
from jaxschro.formulas.tree import Node, apply, as_node, marked

_POINTWISE: dict[str, tuple[Callable[..., Any], int, Callable[..., Node]]] = {
    "floor_divide": (jnp.floor_divide, 2, partial(apply, "floor_divide")),
    "remainder": (jnp.remainder, 2, partial(apply, "mod")),
    "softplus": (jax.nn.softplus, 1, partial(apply, "logaddexp", 0)),
    "logaddexp": (jnp.logaddexp, 2, partial(apply, "logaddexp")),
    "sinc": (jnp.sinc, 1, partial(apply, "sinc")),
    "ndtr": (ndtr, 1, lambda a: 0.5 * apply("erfc", a * -math.sqrt(0.5))),
    "hypot": (jnp.hypot, 2, partial(apply, "hypot")),
}
_NEAR_ZERO = 0.25  # beyond it the derivatives of sinc lose few digits
_SERIES_DEGREE = 17  # enough for double precision within that

_SpellOut = Callable[[Any, Arrays], Arrays]


class _Candidate(NamedTuple):
    function: Callable[..., Any]
    pointwise: int  # the number of operands before those that hold a table
    node: Callable[..., Node]
    table: Arrays = ()


def name_of(closed: Any) -> str:
    return getattr(getattr(closed, "jaxpr", closed).debug_info, "func_name", None) or ""


def library_results(
    name: str, closed: Any, operands: Arrays, spell_out: _SpellOut
) -> dict[int, np.ndarray]:
    """Finds the call's results that are exactly a library function's, keyed by their position.

    Under differentiation a call has more operands and results, and only the first may match.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    types = [atom.aval.dtype for atom in jaxpr.invars]
    if (candidate := _candidate(name, operands)) is None:
        return {}
    function, count, node, table = candidate
    used = types[: count + len(table)]
    if any(getattr(dtype, "kind", "V") not in "fiub" for dtype in used):
        return {}
    shapes = [()] * count + [column.shape for column in table]
    with jax.enable_x64(True):
        real = jax.make_jaxpr(function)(*map(jax.ShapeDtypeStruct, shapes, used))
    if real.out_avals[0].dtype.kind != "f":
        return {}
    (expected,) = spell_out(real, [*_stand_ins([np.zeros(())] * count), *table])
    stand_ins = _stand_ins([*operands[:count], *operands[len(used) :]])
    results, arrays = {}, spell_out(closed, [*stand_ins[:count], *table, *stand_ins[count:]])
    for number, spelled in enumerate(arrays):
        result = np.empty(spelled.shape, object)
        for place, entry in np.ndenumerate(spelled):
            arguments = _entries_used(as_node(entry), operands[:count])
            if arguments is None or as_node(entry).digest != expected.item().digest:
                break
            result[place] = node(*arguments)
        else:
            results[number] = result
    return results


def sinc_series(closed: Any, spell_out: _SpellOut) -> dict[int, Callable[..., Node]]:
    """Rules for the equations of a derivative of `sinc` that keep it accurate near zero.

    JAX takes the derivatives of `sin(y) / y` from a second branch at zero alone, and beside it
    they cancel to noise, which would pass for a pole. Here that branch is wider, and holds their
    series. Each derivative taken doubles its steps, so a step's order is the bits of its number.
    """
    equations = list(enumerate(getattr(closed, "jaxpr", closed).eqns))
    tests = [number for number, equation in equations if equation.primitive.name == "eq"]
    branches = {
        number: equation.params["call_jaxpr"]
        for number, equation in equations
        if equation.primitive.name == "custom_jvp_call"
        and name_of(equation.params["call_jaxpr"]) == "_sinc_maclaurin"
    }
    if len(tests) != 1 or len(branches).bit_count() != 1:
        return {}
    rules: dict[int, Callable[..., Node]] = {
        tests[0]: lambda a, b: apply("less", apply("whole_power", a - b, detail=2), _NEAR_ZERO**2)
    }
    for count, (number, branch) in enumerate(branches.items()):
        order = count.bit_count()
        (argument,) = branch.in_avals
        if not np.allclose(
            spell_out(branch, [np.zeros(argument.shape)]), _sinc_derivative(order, 0.0)
        ):
            return {}
        rules[number] = partial(_sinc_derivative, order)
    return rules


def _sinc_derivative(order: int, y: Any) -> Any:
    """The derivative of this order of `sin(y) / y`, summed as a series."""
    total: Any = 0.0
    for power in range(_SERIES_DEGREE, -1, -1):
        half, is_odd = divmod(power + order, 2)
        total = total * y + (0 if is_odd else (-1) ** half / (2 * half + 1) / math.factorial(power))
    return total


def _candidate(name: str, operands: Arrays) -> _Candidate | None:
    if name in _POINTWISE and len(operands) >= _POINTWISE[name][1]:
        return _Candidate(*_POINTWISE[name])
    if name != "_interp" or len(operands) < 3:
        return None
    knots, values = operands[1:3]
    is_table = knots.dtype.kind in "fiu" and values.dtype.kind in "fiub" and knots.size > 1
    if not (is_table and knots.shape == values.shape == (knots.size,)):
        return None
    if not (knots[1:] > knots[:-1]).all():
        return None
    pieces = Pieces(knots, values, past_ends=PastEnds.AS_WRITTEN)
    return _Candidate(jnp.interp, 1, partial(apply, "table", detail=pieces), (knots, values))


def _stand_ins(operands: Arrays) -> list[np.ndarray]:
    """A variable for each operand. Each entry has its own bit, since `vmap` moves axes."""
    arrays, start = [], 0
    for number, operand in enumerate(operands):
        marks = [1 << bit for bit in range(start, start + operand.size)]
        arrays.append(marked(f"operand {number}", marks).reshape(operand.shape))
        start += operand.size
    return arrays


def _entries_used(node: Node, operands: Arrays) -> list[Any] | None:
    """The entry of each operand whose stand-in the node holds; None unless there is just one."""
    entries, points = [], node.points
    for operand in operands:
        points, marks = divmod(points, 1 << operand.size)  # The lowest bits are this operand's.
        if marks.bit_count() != 1:
            return None
        entries.append(operand.flat[marks.bit_length() - 1])
    return entries
