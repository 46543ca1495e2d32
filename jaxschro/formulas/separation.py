"""Writes a tree as a sum of terms `coefficient(t, parameters) * shape(x)`.

The values of the names are not known here, so a step that could make a finite value infinite or NaN
is refused.
"""

from collections.abc import Iterable
from typing import NamedTuple

from jaxschro.formulas.features.extent import Extent, extent
from jaxschro.formulas.tree import Node, Step, apply, as_node, walk_trees

_MOST_TERMS = 24  # each costs a matrix, so more would not pay
_HIGHEST_POWER = 8  # that is multiplied out
_HIGHEST_SPLIT_POWER = 16  # beyond it, the factors of (x / length)**n may overflow in SI units
_MILD_EXPONENT = 300.0  # beside such a factor, the other overflows only for values above 1e177
_ONE = as_node(1)

_Domain = tuple[float, float] | None


class Product(NamedTuple):
    coefficient: Node  # it does not depend on x
    shape: Node  # it depends on x alone, if on anything; or on x and t, where that is allowed


class Inseparable(Exception):
    """Some operation mixes `x` with these other names."""

    def __init__(self, names: frozenset[str]) -> None:
        self.names = names


class _Part(NamedTuple):
    node: Node
    names: frozenset[str]
    terms: list[Product]
    power: int = 1  # the highest to which the factors of a term were raised apart
    is_mixed: bool = False  # whether it is neither a shape nor a coefficient


def separate(root: Node, domain: _Domain = None, *, may_move: bool = False) -> list[Product]:
    """The shapes are real, and at most one term has a coefficient that is a real constant.

    Fewer trees are refused if the `domain` of `x` is given, since fewer shapes can overflow on it.
    If they `may_move`, shapes depend on `t` too, and only the other names are taken out of them.
    """

    def visit(index: int, step: Step, operands: list[_Part]) -> _Part:
        node = Node(step.operation, step.detail, [operand.node for operand in operands])
        names = frozenset([step.detail] if step.operation == "variable" else [])
        names = names.union(*(operand.names for operand in operands))
        if "x" not in names:
            return _Part(node, names, [Product(node, _ONE)])
        if names <= ({"x", "t"} if may_move else {"x"}):
            return _Part(node, names, [Product(_ONE, node)])
        exponent = {"whole_power": step.detail, "square": 2}.get(step.operation, 1)
        power = abs(exponent) * max(operand.power for operand in operands)
        terms = _expanded(step, operands, domain) if power <= _HIGHEST_SPLIT_POWER else None
        if terms is None or len(terms := _collected(terms)) > _MOST_TERMS:
            # A divisor or a condition that mixes is the cause, whatever it is applied to.
            cause = operands[-1 if step.operation == "divide" else 0]
            is_cause = step.operation in ("divide", "where") and cause.is_mixed
            raise Inseparable((cause.names if is_cause else names) - {"x"})
        return _Part(node, names, terms, power, is_mixed=True)

    (whole,) = walk_trees([root], visit)
    return _collected(part for term in whole.terms for part in _with_real_shapes(term))


def _expanded(step: Step, operands: list[_Part], domain: _Domain) -> list[Product] | None:
    first, last = operands[0].terms, operands[-1].terms
    match step.operation:
        case "add":
            return first + last
        case "subtract":
            return first + _multiplied([Product(as_node(-1), _ONE)], last)
        case "negative":
            return _multiplied([Product(as_node(-1), _ONE)], first)
        case "conj":
            return [Product(*map(_conjugate, term)) for term in first]
        case "real" | "imag":
            parts = (part for term in first for part in _with_real_shapes(term))
            return [Product(apply(step.operation, a), v) for a, v in parts]
        case "multiply" | "both":
            return _multiplied(first, last)
        case "square":
            return _multiplied(first, first)
        case "divide" if len(last) == 1:
            return [Product(a / last[0].coefficient, v / last[0].shape) for a, v in first]
        case "whole_power" if len(first) == 1:
            return [Product(*(apply("whole_power", part, detail=step.detail) for part in first[0]))]
        case "whole_power" if 0 < step.detail <= _HIGHEST_POWER:
            terms = first
            for _ in range(step.detail - 1):
                terms = _collected(_multiplied(terms, first))
                if len(terms) > _MOST_TERMS:
                    return None
            return terms
        case "where":
            return _switched(operands[0], operands[1].terms, last, domain)
        case "exp" | "sin" | "cos":
            return _of_a_sum(step.operation, first, domain)
    return None


def _conjugate(factor: Node) -> Node:
    return apply("conj", factor) if factor.is_complex else factor


def _multiplied(first: list[Product], second: list[Product]) -> list[Product]:
    return [Product(_times(a, b), _times(v, w)) for a, v in first for b, w in second]


def _times(first: Node, second: Node) -> Node:
    """Multiplies in a fixed order, so that equal products are recognised."""
    if _ONE.digest in (first.digest, second.digest):
        return second if first.digest == _ONE.digest else first
    return first * second if first.digest <= second.digest else second * first


def _switched(
    condition: _Part, if_true: list[Product], if_false: list[Product], domain: _Domain
) -> list[Product] | None:
    """The condition is on `x`, on the other names, or is a conjunction of one of each kind."""
    if condition.node.is_constant:
        return if_true if condition.node.detail else if_false
    if condition.is_mixed and (condition.node.operation != "both" or len(condition.terms) > 1):
        return None
    for field, other in (("coefficient", "shape"), ("shape", "coefficient")):
        mask = getattr(condition.terms[0], field)
        if mask.digest == _ONE.digest:
            continue
        terms = []
        for holds, branch in ((True, if_true), (False, if_false)):
            for term in branch:
                # Zero hides nothing that is not finite in the other factor.
                if not extent(getattr(term, other), domain).is_finite:
                    return None
                choices = (getattr(term, field), 0) if holds else (0, getattr(term, field))
                terms.append(term._replace(**{field: apply("where", mask, *choices)}))
        if_true = _collected(terms)
    return if_true


def _of_a_sum(operation: str, terms: list[Product], domain: _Domain) -> list[Product] | None:
    """Expands a function of `f(x) + b`, as in a travelling wave, by the addition theorems."""
    if any(not (a.is_constant or v.is_constant) for a, v in terms):
        return None
    f = sum((_times(a, v) for a, v in terms if not v.is_constant), as_node(0))
    b = sum((_times(a, v) for a, v in terms if v.is_constant), as_node(0))
    if operation == "exp":
        return None if _may_cancel(f, b, domain) else [Product(apply("exp", b), apply("exp", f))]
    if f.is_complex or b.is_complex:  # then the sines and cosines are exponentials too
        return None
    (sin_b, cos_b), (sin_f, cos_f) = ([apply(name, z) for name in ("sin", "cos")] for z in (b, f))
    if operation == "sin":
        return [Product(cos_b, sin_f), Product(sin_b, cos_f)]
    return [Product(cos_b, cos_f), Product(-sin_b, sin_f)]


def _may_cancel(f: Node, b: Node, domain: _Domain) -> bool:
    """Whether one exponent may overflow while the other one makes up for that."""
    extents = extent(f, domain), extent(b, domain)
    is_mild = any(part.low >= -_MILD_EXPONENT and part.high <= _MILD_EXPONENT for part in extents)
    return not (is_mild or all(part.high <= 0 for part in extents))


def _with_real_shapes(term: Product) -> list[Product]:
    a, v = term
    if a.is_constant:
        a, v = _ONE, _times(a, v)
    if not v.is_complex:
        return [Product(a, v)]
    parts = [Product(a, apply("real", v)), Product(a * 1j, apply("imag", v))]
    return [part for part in parts if extent(part.shape, None) != Extent(0, 0, is_finite=True)]


def _collected(terms: Iterable[Product]) -> list[Product]:
    """Terms with one shape are added up, and then those with one coefficient."""
    by_shape: dict[bytes, Product] = {}
    for a, v in terms:
        if (a.is_constant and a.detail == 0) or (v.is_constant and v.detail == 0):
            continue
        if v.is_constant and not a.is_constant:
            a, v = _times(a, v), _ONE
        known = by_shape.get(v.digest)
        by_shape[v.digest] = Product(a if known is None else known.coefficient + a, v)
    by_coefficient: dict[bytes, Product] = {}
    for a, v in by_shape.values():
        if a.is_constant and not a.is_complex:
            a, v = _ONE, _times(a, v)
        known = by_coefficient.get(a.digest)
        by_coefficient[a.digest] = Product(a, v if known is None else known.shape + v)
    return list(by_coefficient.values()) or [Product(_ONE, as_node(0))]
