"""Runs a jaxpr on arrays whose entries are nodes, which turns it into a tree for each entry."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxschro.formulas.tracing.library import library_results, name_of, sinc_series
from jaxschro.formulas.tracing.node_arrays import REARRANGING, Arrays, as_numbers, each, structural
from jaxschro.formulas.tracing.primitives import Untranslatable, rule_for, select
from jaxschro.formulas.tracing.table_primitive import TABLE
from jaxschro.formulas.tree import Node, apply

_MOST_NODES = 300_000  # a function with more operations stays opaque
_LONGEST_SPELLING = 30  # the most primitives in a library function that becomes one node
_MOST_FOLDED = 256  # longer arrays of constants are left to JAX
_ON_BITS = ("bitcast_convert_type", "and")  # No tree computes these, but spellings are compared.
INDEXING = ("gather", "dynamic_slice")
CALLS = {
    *("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"),
    *("checkpoint", "remat", "remat2"),
}


class Translator:
    def __init__(self, *, spells_out: bool = False, is_strict: bool = False) -> None:
        """With `spells_out`, it follows the library's functions down to their primitives.

        If it `is_strict`, an index past an array gives a mark of `indices.py`.
        """
        self.seen: list[str] = []  # the primitives that met nodes
        self.has_indexed = False
        self._spells_out, self._is_strict, self._nodes = spells_out, is_strict, 0

    def run(
        self, closed: Any, arguments: Arrays, rules: Mapping[int, Callable[..., Node]] | None = None
    ) -> list[np.ndarray]:
        """`rules` replace the equations that have these numbers."""
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.constvars, map(_copied, constants), strict=True))
        known |= dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: Sequence[Any]) -> list[np.ndarray]:
            return [
                _copied(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms
            ]

        for number, equation in enumerate(jaxpr.eqns):
            operands, rule = read(equation.invars), rules and rules.get(number)
            results = [each(rule, *operands)] if rule else self._equation(equation, operands)
            known |= dict(zip(equation.outvars, map(np.asarray, results), strict=True))
            self._nodes += 1 + sum(r.size for r in map(np.asarray, results) if r.dtype == object)
            if self._nodes > _MOST_NODES * (_LONGEST_SPELLING if self._spells_out else 1):
                raise Untranslatable(f"more than {_MOST_NODES:,} operations")
        return read(jaxpr.outvars)

    def _equation(self, equation: Any, operands: Arrays) -> Arrays:
        name, parameters = equation.primitive.name, equation.params
        if name in CALLS:
            inner = parameters.get("jaxpr") or parameters["call_jaxpr"]
            return self._call(parameters.get("name") or name_of(inner), inner, operands)
        if equation.primitive is TABLE:
            table = each(partial(apply, "table", detail=parameters["pieces"]), *operands)
            return [as_numbers(table, equation.outvars[0].aval.dtype)]
        if name == "call_hi_primitive":
            return self.run(_expanded(equation), operands)
        if name == "scan":
            return self._scan(operands, **parameters)
        if name == "while":
            return self._while(operands, **parameters)
        if name == "cond":
            return self._cond(operands, parameters["branches"])
        if not equation.outvars:
            return []  # such as printing
        is_constant = all(operand.dtype != object for operand in operands)
        if not is_constant:
            self.seen.append(name)
        self.has_indexed |= name in INDEXING
        output = equation.outvars[0].aval
        dtype = output.dtype
        if not is_constant and getattr(dtype, "kind", "V") != "b" and dtype.itemsize < 4:
            raise Untranslatable(f"numbers of the type {dtype}")
        is_long = max(array.size for array in (*operands, output)) > _MOST_FOLDED
        is_checked = self._is_strict and name in INDEXING and output.size <= _MOST_FOLDED
        if is_constant and is_long and not (name == "iota" or name in REARRANGING or is_checked):
            return by_jax(equation, operands)
        if (rule := rule_for(name, equation)) is not None:
            result = each(rule, *operands)
        elif (found := structural(name, equation, operands, is_strict=self._is_strict)) is not None:
            if isinstance(found, list):
                return found
            result = found
        elif is_constant:
            return by_jax(equation, operands)
        elif self._spells_out and name in _ON_BITS:
            result = each(lambda *entries: Node(name, str(dtype), entries), *operands)
        else:
            raise Untranslatable(f"JAX's {name}")
        return [as_numbers(result, dtype)]

    def _call(self, name: str, inner: Any, operands: Arrays) -> Arrays:
        if self._spells_out or all(operand.dtype != object for operand in operands):
            return self.run(inner, operands)
        spell_out, known = Translator(spells_out=True).run, {}
        with suppress(Untranslatable):  # stand-ins may defeat it where the operands do not
            known = library_results(name, inner, operands, spell_out)
        if len(known) == len(getattr(inner, "jaxpr", inner).outvars):
            return list(known.values())
        rules = sinc_series(inner, spell_out) if name == "sinc" else None
        results = self.run(inner, operands, rules)
        return [known.get(number, result) for number, result in enumerate(results)]

    def _scan(
        self, operands: Arrays, jaxpr: Any, length: int, reverse: bool, **sizes: Any
    ) -> Arrays:
        if length and "num_consts" in sizes:
            fixed, end = sizes["num_consts"], sizes["num_consts"] + sizes["num_carry"]
        elif length and hasattr(sizes.get("ft_in"), "unpack"):  # as in JAX 0.12
            fixed, end, _ = np.cumsum([len(group) for group in sizes["ft_in"].unpack()])
        else:
            raise Untranslatable("JAX's scan")
        state, outputs = list(operands[fixed:end]), []
        order = -1 if reverse else 1
        for i in range(length)[::order]:
            slices = (operand[i, ...] for operand in operands[end:])
            results = self.run(jaxpr, [*operands[:fixed], *state, *slices])
            state = results[: len(state)]
            outputs.append(results[len(state) :])
        return state + [np.stack(column[::order]) for column in zip(*outputs, strict=True)]

    def _while(self, operands: Arrays, cond_jaxpr: Any, body_jaxpr: Any, **sizes: int) -> Arrays:
        split, end = sizes["cond_nconsts"], sizes["cond_nconsts"] + sizes["body_nconsts"]
        state = operands[end:]
        while True:
            (goes_on,) = self.run(cond_jaxpr, [*operands[:split], *state])
            if goes_on.dtype == object or goes_on.ndim:
                raise Untranslatable("a loop whose length depends on its arguments")
            if not goes_on:
                return state
            state = self.run(body_jaxpr, [*operands[split:end], *state])

    def _cond(self, operands: Arrays, branches: Sequence[Any]) -> Arrays:
        cases = zip(*(self.run(branch, operands[1:]) for branch in branches), strict=True)
        return [each(select, operands[0], *case) for case in cases]


def _copied(value: Any) -> np.ndarray:
    try:
        return np.array(value)
    except TypeError:
        raise Untranslatable("random keys or mutable arrays") from None


def _expanded(equation: Any) -> Any:
    """Newer JAX keeps `searchsorted` and others as one step, which stands for a jaxpr."""
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    try:
        with jax.enable_x64(True):
            return jax.make_jaxpr(partial(equation.primitive.to_lojax, **equation.params))(*shapes)
    except Exception:
        raise Untranslatable(f"JAX's {equation.primitive.name}") from None


def by_jax(equation: Any, operands: Arrays) -> Arrays:
    if "callback" in equation.primitive.name:
        raise Untranslatable(f"JAX's {equation.primitive.name}")
    types = (atom.aval.dtype for atom in equation.invars)
    typed = list(map(np.asarray, operands, types))
    with suppress(RuntimeError):  # a GPU that fails to start says so once; the CPU then serves
        jax.devices()
    with jax.enable_x64(True), jax.debug_nans(False), jax.ensure_compile_time_eval():
        results = equation.primitive.bind(*typed, **equation.params)
    return list(map(_copied, results if equation.primitive.multiple_results else [results]))
