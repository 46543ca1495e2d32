"""Turns data, in any form that users give them, into a formula."""

import copy
from collections.abc import Collection, Iterable, Mapping
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np

from jaxschro.coordinates import AXES
from jaxschro.errors import InputError
from jaxschro.formulas.arrays import READINGS, Entries, numbers_of
from jaxschro.formulas.expression import Expression
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tables import Pieces
from jaxschro.formulas.tabulated import Tabulated
from jaxschro.formulas.tracing.function import FrozenFunction, freeze
from jaxschro.formulas.tree import Node, Step, apply, nodes_of, variable
from jaxschro.shapes import Values


class State(Formula):
    """An initial value that is known only to within a bound."""

    def __init__(
        self,
        root: Node,
        error: float = 0.0,
        doubt: str | None = None,
        periods: tuple[float, ...] = (np.inf,),
    ) -> None:
        """`error` is in L², over one of each axis's `periods`. `doubt` calls it into question."""
        super().__init__(root, f"state {root.digest.hex()} {error!r} {doubt}")
        self.error, self.doubt, self.periods = error, doubt, periods

    def around_ring(self, start: float, end: float) -> "State":
        """Returns the state continued periodically beyond the ends of the ring."""
        x = variable("x")
        wrapped = self.tree({"x": start + apply("mod", x - start, end - start)})
        root = apply("where", _is_between(start, x, end), self.tree({}), wrapped)
        return State(root, self.error, self.doubt, (end - start,))


def tabled_wave(real: Pieces, imaginary: Pieces, x: Node | None = None) -> Node:
    """The tree of a complex table that is zero beyond its ends."""
    x = x or variable("x")
    start, end = real.ends
    value = apply("table", x, detail=real) + 1j * apply("table", x, detail=imaginary)
    return apply("where", _is_between(start, x, end), value, 0)


def _is_between(start: float, x: Node, end: float) -> Node:
    return apply("both", apply("less_equal", start, x), apply("less_equal", x, end))


def tabulated_state(real: Tabulated, imaginary: Tabulated | None = None) -> State:
    """The state is zero beyond the table's ends, unless `outside` says to hold them."""
    parts = real.pieces(), imaginary.pieces() if imaginary else Pieces(real.x[[0, -1]], np.zeros(2))
    if real.outside is None:
        return State(tabled_wave(*parts))
    first, second = (apply("table", variable("x"), detail=part) for part in parts)
    return State(first + 1j * second)


def as_formula(given: Any, known: Collection[str], examples: Values) -> Formula:
    """`examples` has the value of each name and each named table, and a few `x` and `t`."""
    formula = _read(given, known, examples)
    require_kinds(formula, examples)
    if isinstance(formula, FrozenFunction):
        formula.require_indices_inside(examples)
    return formula


def _read(given: Any, known: Collection[str], examples: Values) -> Formula:
    _require_axes(given, known)
    if isinstance(given, Formula):
        if missing := given.names - {"x", "t", *known}:
            raise InputError(f"unknown name {min(missing)!r}.")
        return given
    if isinstance(given, str):
        named: Mapping[str, Any] = examples
        tables = {name: value for name, value in named.items() if isinstance(value, Tabulated)}
        return Expression(given, known, tables)
    if isinstance(given, Number) and not isinstance(given, bool):
        return Expression(str(given), known)
    if (table := as_table(given)) is not None:
        return Formula(apply("table", variable("x"), detail=table.pieces()), table.identity())
    if callable(given):
        return freeze(given, known, examples)
    if isinstance(given, np.ndarray | list) and np.ndim(given) == 1:
        raise InputError("an array needs its positions: give the pair (x, values).")
    raise InputError(f"expected an expression, a number or a function, not {given!r:.60}.")


def as_wave(given: Any, known: Collection[str], examples: Values) -> Formula:
    """Waves may also be complex tables, which are cubic unless they say otherwise, or solutions."""
    owner = getattr(given, "__self__", None) if getattr(given, "__name__", "") == "u" else given
    if (state := getattr(owner, "as_state", None)) is not None:
        given = state()
    _require_axes(given, known)
    if isinstance(given, State):
        return given
    if isinstance(given, Tabulated):
        return tabulated_state(given)
    if isinstance(given, tuple | list) and len(given) == 2:
        try:
            values = np.asarray(given[1], complex)
        except (TypeError, ValueError):
            raise InputError("expected the pair (x, values), with numbers in both.") from None
        real, imaginary = (
            Tabulated(given[0], part, "cubic") for part in (values.real, values.imag)
        )
        return tabulated_state(real, imaginary)
    return as_formula(given, known, examples)


def _require_axes(given: Any, known: Collection[str]) -> None:
    """Refuses a state or a table that has other axes than the problem."""
    dimensions = sum(axis in known for axis in AXES)
    if isinstance(given, State) and len(given.periods) != dimensions:
        raise InputError(f"it has {len(given.periods)} dimension(s), but the problem {dimensions}.")
    if dimensions > 1 and isinstance(given, Tabulated | tuple | list | np.ndarray):
        raise InputError(
            "a table has one variable. Name it under tables, and call it with its argument, as in "
            '"profile(sqrt(x**2 + y**2))".'
        )


def as_table(given: Any) -> Tabulated | None:
    """The table that a `Tabulated` or a pair (x, values) gives; None for anything else."""
    is_list = isinstance(given, tuple | list | np.ndarray)
    if is_list and len(np.atleast_1d(np.asarray(given, object))) == 2:
        return Tabulated(*given)
    return given if isinstance(given, Tabulated) else None


def require_kinds(formula: Formula, values: Values, *, may_be_array: bool = False) -> None:
    """Refuses an array where a number is needed, and the reverse."""

    def is_array(step: Step) -> bool:
        is_named = step.operation == "variable" and isinstance(values.get(step.detail), Entries)
        return is_named or step.operation in ("array", "random")

    def require(step: Step, *, wanted: bool) -> None:
        name = step.detail if step.operation == "variable" else "random(...)"
        if is_array(step) and not wanted:
            raise InputError(
                f"{name} is an array, but a number is needed. Read it with pieces({name}, s), "
                f"spline({name}, s) or {name}[i], and compute with what that gives."
            )
        if wanted and not is_array(step):
            raise InputError(
                "only an array can be read, by pieces, spline or an index. That is a parameter "
                "which is a list of numbers, or random(count, seed)."
            )

    nodes = nodes_of(formula.steps) if formula.details("entry") else []
    for step in formula.steps:
        if step.operation == "opaque":
            continue
        for place, operand in enumerate(step.operands):
            require(formula.steps[operand], wanted=place == 0 and step.operation in READINGS)
        if step.operation == "entry" and (index := nodes[step.operands[1]]).is_constant:
            array = Formula(nodes[step.operands[0]]).evaluate(np, values)
            if index.detail >= len(array):
                raise InputError(
                    f"the index {index.detail:,.15g} lies past an array of {len(array)}."
                )
    require(formula.steps[-1], wanted=may_be_array and is_array(formula.steps[-1]))


def require_arrays(formula: Formula, rows: Iterable[Values]) -> None:
    """Refuses the rows of a sweep whose seed, or whose count of entries, does not suit it."""
    traced = formula.lengths if isinstance(formula, FrozenFunction) else {}
    if not (traced or formula.array_names):
        return
    by_lengths = {}
    for values in rows:
        by_lengths[formula.array_lengths(values)] = values
        for name, length in traced.items():
            if (count := len(numbers_of(values[name]))) != length:
                raise InputError(
                    f"a function takes {name} with the problem's {length} entries, but a row gives "
                    f"it {count}. To sweep the count, write an expression."
                )
    for values in by_lengths.values():
        require_kinds(formula, values)


def named_table(given: Any) -> Tabulated:
    """A private copy of the table in a `Tabulated`, a pair (x, values) or a file."""
    if isinstance(given, str | Path):
        return Tabulated.read(given)
    if (table := as_table(given)) is None:
        raise InputError(
            f"expected a file, a Tabulated or the pair (x, values), not {given!r:.60}."
        )
    return copy.deepcopy(table)
