"""Expressions, checked against a whitelist and interpreted. Nothing reaches `eval`."""

import ast
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from jaxschro.coordinates import AXES, COORDINATES, spelt
from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.arrays import READINGS
from jaxschro.formulas.formula import Formula, Initial
from jaxschro.formulas.special import ARGUMENTS
from jaxschro.formulas.syntax import parse
from jaxschro.formulas.tabulated import Tabulated
from jaxschro.formulas.tree import Node, apply, as_node, names_of, variable

CONSTANTS = {"pi": np.pi, "e": np.e}
_UNARY = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp expm1 log log2 "
    "log10 log1p sqrt cbrt square abs sign floor ceil round real imag conj angle sinc erf erfc sech"
)
_BINARY = "minimum maximum arctan2 hypot heaviside power mod logaddexp"
FUNCTIONS = (
    dict.fromkeys(_UNARY.split(), 1) | dict.fromkeys(_BINARY.split(), 2) | {"where": 3, "clip": 3}
)
_ARGUMENTS = {name: (count,) for name, count in FUNCTIONS.items()} | ARGUMENTS
_ARGUMENTS |= {"eigenstate": (1, 2), "pieces": (2,), "spline": (2,), "random": (2,)}
ONE_SURFACE = (
    "it must be one number at each point. Coupled surfaces take the potential as N lists of N "
    'entries, each with its own expression or function, as in [["x", 0.1], [0.1, "-x"]].'
)
_ALIASES = {"ln": "log", "min": "minimum", "max": "maximum", "pow": "power", "absolute": "abs"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
_NO_MOMENTUM = (
    "If it is a number, declare it as a parameter. Only an observable can hold the momentum, as p, "
    "or with several axes as px, py and pz. The kinetic energy is already in the equation, and a "
    "term A(t) * p becomes the potential -A'(t) * x by a change of gauge."
)
_NO_AXIS = (
    "If it is a number, declare it as a parameter. If it is a place, give the domain an interval "
    "for each axis, as in [[-5, 5], [-3, 3]]."
)
_DELTAS = ("delta", "dirac", "diracdelta", "δ")
_NO_DELTA = (
    "For Dirac's delta, write a narrow peak of area 1, such as exp(-(x / 0.01)**2) / "
    "(0.01 * sqrt(pi)), and narrow it until the answer settles."
)
_HIGHEST_WHOLE_POWER = 64  # up to here `x**n` is computed by multiplications
_both, _either = partial(apply, "both"), partial(apply, "either")
_JOINS = {ast.And: _both, ast.BitAnd: _both, ast.Or: _either, ast.BitOr: _either}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "mod",
    ast.FloorDiv: "floor_divide",
}
_TESTS: dict[type, Callable[[Node, Node], Node]] = {
    ast.Lt: partial(apply, "less"),
    ast.LtE: partial(apply, "less_equal"),
    ast.Gt: lambda a, b: apply("less", b, a),
    ast.GtE: lambda a, b: apply("less_equal", b, a),
    ast.Eq: partial(apply, "equal"),
    ast.NotEq: lambda a, b: apply("not", apply("equal", a, b)),
}


class Expression(Formula):
    def __init__(
        self, text: str, known: Collection[str], tables: Mapping[str, Tabulated] = {}
    ) -> None:
        syntax, compiler = parse(text), _Compiler(known, tables)
        # Python 3.13 leaves empty lists out, which would change the keys of stored rows.
        whole: dict[str, Any] = {"show_empty": True} if sys.version_info >= (3, 13) else {}
        root = compiler.compile(syntax)
        called = (f" {name}: {tables[name].identity()}" for name in sorted(compiler.called))
        super().__init__(root, ast.dump(syntax, **whole) + "".join(called))
        self.text = text
        self.has_stray_e = "e" not in known and _has_stray_e(syntax)


def is_function(name: str) -> bool:
    return name in _ARGUMENTS or name in _ALIASES


class _Compiler:
    def __init__(self, known: Collection[str], tables: Mapping[str, Tabulated]) -> None:
        self.known, self.tables, self.called = known, tables, set[str]()

    def compile(self, node: ast.expr) -> Node:
        try:
            tree = self._translate(node)
        except TypeError:
            raise InputError(f"{_quoted(node)} is not defined for complex numbers.") from None
        if tree.is_constant and not np.isfinite(tree.detail):
            raise InputError(f"{_quoted(node)} is not a finite number.")
        return tree

    def _translate(self, node: ast.expr) -> Node:
        match node:
            case ast.Constant(value=bool()):
                pass  # Python counts it as a number.
            case ast.Constant(value=int() | float() | complex() as number):
                too_large = isinstance(number, int) and number.bit_length() > 1023
                return as_node(np.inf if too_large else number * 1.0)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Attribute(value=ast.Name(id="constants"), attr=name):
                return as_node(_physical_constant(name))
            case ast.List():
                raise InputError(ONE_SURFACE)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.compile(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self.compile(operand)
            case ast.UnaryOp(operand=operand):
                return apply("not", *self._conditions([operand]))
            case ast.BoolOp(op=join, values=operands):
                return reduce(_JOINS[type(join)], self._conditions(operands))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _JOINS:
                return _JOINS[type(op)](*self._conditions([left, right]))
            case ast.BinOp(op=ast.Pow(), left=left, right=right) if _is_low_power(right):
                return apply("whole_power", self.compile(left), detail=_whole_number(right))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], self.compile(left), self.compile(right))
            case ast.Compare(ops=ops) if all(type(op) in _TESTS for op in ops):
                sides = pairwise(map(self.compile, [node.left, *node.comparators]))
                tests = (_TESTS[type(op)](*pair) for op, pair in zip(ops, sides, strict=True))
                return reduce(_both, tests)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(_ALIASES.get(name, name), arguments)
            case ast.Call(
                func=ast.Name(id="eigenstate"),
                args=arguments,
                keywords=[ast.keyword(arg="surface", value=surface)],
            ):
                state = self._call("eigenstate", arguments)
                return apply("eigenstate", *state.operands, detail=_surface(surface))
            case ast.Subscript(value=array, slice=index):
                return apply("entry", self._array(array), _index(index))
            case ast.IfExp():
                raise InputError(
                    "write where(condition, a, b) in place of 'a if condition else b'."
                )
            case ast.Tuple():
                raise InputError(f"{_quoted(node)} has a stray comma. Write decimals with a point.")
        raise InputError(f"{_quoted(node)} is not allowed in an expression.")

    def _name(self, name: str) -> Node:
        if name in self.known:
            return variable(name)
        if axis := next((axis for axis in AXES if axis in self.known and spelt(axis) == name), ""):
            return variable(axis)
        if name in CONSTANTS:
            return as_node(CONSTANTS[name])
        if name == "initial":
            return Node("eigenstate", Initial(), [as_node(0), variable("x")])
        hint = suggestion(name, [*filter(str.isidentifier, map(spelt, self.known)), *CONSTANTS])
        if name in ("i", "j", "I"):
            hint = "The imaginary unit is written 1j."
        elif name in ("x", "t"):
            hint = f"This value cannot depend on {name}. Write a function out where it is used."
        elif name in ("y", "z") and "x" in self.known:
            hint = _NO_AXIS
        elif name in ("hbar", "eV", "m_e"):
            hint = f"Declare it as a parameter, or write constants.{name}."
        elif name in _ARGUMENTS or name in self.tables:
            hint = f"It is a function: write {name}(...)."
        elif name in ("p", "p_x") and "px" in self.known:
            hint = "With several axes, the momenta are px, py and pz."
        elif name in ("p", "px", "p_x") and "x" in self.known:
            hint = _NO_MOMENTUM
        raise InputError(f"unknown name '{name}'. {hint}")

    def _conditions(self, operands: list[ast.expr]) -> list[Node]:
        if not all(map(_is_condition, operands)):
            raise InputError("&, | and ~ join comparisons in parentheses, as in (x > 0) & (x < 1).")
        return list(map(self.compile, operands))

    def _call(self, name: str, arguments: list[ast.expr]) -> Node:
        if name in map(spelt, self.known) and name not in _ARGUMENTS:
            raise InputError(f"'{name}' is no function. Write a product as {name}*(...).")
        if name in self.tables:
            if len(arguments) != 1:
                raise InputError(f"the table {name} takes 1 argument, not {len(arguments)}.")
            self.called.add(name)
            pieces = self.tables[name].pieces()
            pieces.name = name
            return apply("table", self._real(arguments[0]), detail=pieces)
        if name not in _ARGUMENTS:
            hint = suggestion(name, [*self.tables, *_ARGUMENTS])
            hint = _NO_DELTA if name.lower().replace("_", "") in _DELTAS else hint
            raise InputError(f"unknown function '{name}'. {hint}")
        if len(arguments) not in _ARGUMENTS[name]:
            counts = " or ".join(map(str, _ARGUMENTS[name]))
            raise InputError(f"{name} takes {counts} argument(s), not {len(arguments)}.")
        if name in READINGS:
            return apply(name, self._array(arguments[0]), self._real(arguments[1]))
        if name == "random":
            return self._random(arguments)
        operands = list(map(self.compile, arguments))
        if name in ("eigenstate", "hermite", "laguerre") and not _may_be_a_count(operands[0]):
            raise InputError(f"{name} takes a whole number from 0 on as its first argument.")
        if name == "eigenstate":
            if len(operands) == 2:
                self._require_time(operands[1], arguments[1])
            operands.insert(1, variable("x"))
        return apply(name, *operands)

    def _require_time(self, time: Node, written: ast.expr) -> None:
        if names_of(time) & {*AXES} or time.is_complex:
            raise InputError("eigenstate takes a time as its second argument.")
        if AXES[1] in self.known and _whole_number(written) is not None:
            raise InputError(
                "eigenstate(n, t) is the n-th level at the time t, and takes no quantum number "
                "for each axis. Write eigenstate(n); or if a time is meant, write it as 1.0."
            )

    def _real(self, node: ast.expr) -> Node:
        if (tree := self.compile(node)).is_complex:
            raise TypeError
        return tree

    def _array(self, node: ast.expr) -> Node:
        if isinstance(node, ast.List):
            raise InputError("a list cannot stand in an expression. Make it a parameter.")
        return self.compile(node)

    def _random(self, arguments: list[ast.expr]) -> Node:
        """It stays a step even with numbers for arguments, so that no operation is folded on it."""
        operands = list(map(self._real, arguments))
        if names_of(*operands) & COORDINATES:
            raise InputError("the count and the seed of random cannot depend on x or t.")
        return Node("random", None, operands)


def _whole_number(node: ast.expr) -> int | None:
    """Its value if it is written in digits alone, and so is not negative; otherwise None."""
    return node.value if isinstance(node, ast.Constant) and type(node.value) is int else None


def _is_low_power(exponent: ast.expr) -> bool:
    power = _whole_number(exponent)
    return power is not None and power <= _HIGHEST_WHOLE_POWER


def _surface(node: ast.expr) -> int:
    if (number := _whole_number(node)) is None:
        raise InputError(f"surface takes a whole number from 0 on, not {_quoted(node)}.")
    return number


def _index(node: ast.expr) -> Node:
    if (number := _whole_number(node)) is None:
        raise InputError(f"an index is a whole number from 0 on, not {_quoted(node)}.")
    return as_node(number)


def _may_be_a_count(tree: Node) -> bool:
    """Whether it is a whole number from 0 on, or parameters could make it one."""
    if names_of(tree) & COORDINATES or tree.is_complex:
        return False
    return not tree.is_constant or (tree.detail >= 0 and tree.detail % 1 == 0)


def _physical_constant(name: str) -> float:
    from scipy import constants

    public = {key: value for key, value in vars(constants).items() if key[0] != "_"}
    known = [key for key, value in public.items() if isinstance(value, float | int)]
    if name not in known:
        hint = suggestion(name, known).partition(", ")[0]
        raise InputError(f"SciPy has no constants.{name}. {hint}")
    return float(public[name])


def _has_stray_e(syntax: ast.expr) -> bool:
    """Anywhere but as the base of a power, `e` may be meant as a charge."""
    bases: list[ast.AST] = []
    for node in ast.walk(syntax):
        match node:
            case (
                ast.BinOp(op=ast.Pow(), left=base)
                | ast.Call(func=ast.Name(id="pow" | "power"), args=[base, _])
            ):
                bases.append(base)
            case ast.Name(id="e") if node not in bases:
                return True
    return False


def _is_condition(node: ast.expr) -> bool:
    logical = ast.And | ast.Or | ast.BitAnd | ast.BitOr | ast.Not | ast.Invert
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), logical)


def _quoted(node: ast.expr) -> str:
    try:
        text = ast.unparse(node)
    except (ValueError, RecursionError):
        return "a part of it"
    return repr(text if len(text) <= 60 else text[:57] + "...")
