"""A frozen function of the place, `t` and named numbers, whatever form it was given in."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxschro.coordinates import COORDINATES, Positions, named, shape_at
from jaxschro.formulas.arrays import ON_ARRAYS, READINGS, Entries, numbers_of
from jaxschro.formulas.operations import compute
from jaxschro.formulas.tables import PastEnds
from jaxschro.formulas.tree import (
    Node,
    Step,
    apply,
    as_node,
    flatten,
    names_by_step,
    nodes_of,
    on_plateaus,
    variable,
    walk,
)
from jaxschro.shapes import Array, Scalar, Values

# These operations take no column of rows for their values.
NEEDS_ONE_ROW = ("eigenstate", "hermite", "laguerre", "opaque", *ON_ARRAYS)


class Level(NamedTuple):
    """The arguments of `eigenstate`."""

    number: float
    surface: "int | Initial | Adiabatic | None"  # None for the surface that the formula belongs to
    time: float = 0.0


class Initial:
    """In place of a surface, it marks the initial value as a state."""

    identity, is_complex = "initial", True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Initial)

    def __hash__(self) -> int:
        return hash(self.identity)


@dataclass(frozen=True)
class Adiabatic:
    """In place of a surface, it marks that surface's part of a start on an adiabatic one."""

    matrix: tuple["Formula", ...]  # of the potential, row by row
    function: "Formula"
    level: int
    surface: int
    is_complex: ClassVar[bool] = True

    @property
    def identity(self) -> str:
        formulas = [formula.identity for formula in (*self.matrix, self.function)]
        return f"adiabatic {self.level} on {self.surface} of {formulas}"


class Formula:
    """Formulas with one `identity` are the same function, so they share code and stored rows."""

    def __init__(self, root: Node, identity: str | None = None) -> None:
        self.steps, _ = flatten([root])
        self.identity = identity or f"tree {root.digest.hex()}"
        self.is_complex = root.is_complex
        self.names = frozenset(step.detail for step in self.steps if step.operation == "variable")
        # Tables with the same values may differ in what reading past their ends means.
        self.past_ends = tuple(table.past_ends for table in self.details("table"))

    @property
    def may_overreach(self) -> bool:
        """Whether it reads a table or an array whose ends must not be passed."""
        reads_an_array = bool(self.details("pieces") or self.details("spline"))
        return reads_an_array or any(kind is not PastEnds.MEANT for kind in self.past_ends)

    @cached_property
    def array_names(self) -> frozenset[str]:
        """The names that decide the entries of its arrays."""
        return self._names_in(step.operands[0] for step in self.steps if step.operation in READINGS)

    @property
    def single_names(self) -> frozenset[str]:
        """The parameters in which rows must agree, if it is to be evaluated for all at once."""
        places = (index for index, step in enumerate(self.steps) if step.operation in NEEDS_ONE_ROW)
        return self._names_in(places) - COORDINATES

    def _names_in(self, places: Iterable[int]) -> frozenset[str]:
        """The names that the steps at these places depend on."""
        if not (places := list(places)):
            return frozenset()
        names = names_by_step(self.steps)
        return frozenset().union(*(names[place] for place in places))

    def with_random_named(self, values: Values) -> tuple["Formula", dict[str, Any]]:
        """Compiled code cannot draw, so each random array gets a name. Returns their values too."""
        if not self.details("random"):
            return self, {}
        arrays = {}

        def visit(index: int, step: Step, operands: list[Node]) -> Node:
            node = Node(step.operation, step.detail, operands)
            if step.operation != "random":
                return node
            name = f"random {node.digest.hex()}"
            arrays[name] = Formula(node).evaluate(np, values)
            return variable(name)

        (root,) = walk(self.steps, visit).values()
        return Formula(root), arrays

    def array_lengths(self, values: Values) -> tuple[int, ...]:
        """The number of entries in each array that it names or draws."""
        used = [values[name] for name in sorted(self.names & values.keys())]
        arrays = [value.array for value in used if isinstance(value, Entries)]
        return tuple(map(len, [*arrays, *self.with_random_named(values)[1].values()]))

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.identity, self.names, self.past_ends

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self.identity)

    def __repr__(self) -> str:
        """The key of cached code includes this text, so it is the same in every process."""
        return f"Formula({self.identity}, {sorted(self.names)})"

    def evaluate(
        self,
        library: Any,
        values: Values,
        disturb: Callable[[Step, list[Any], Any], Any] | None = None,
    ) -> Array:
        """`disturb` may change the result of each step, given its operands."""

        def visit(index: int, step: Step, operands: list[Any]) -> Any:
            if step.operation == "variable":
                return library.asarray(numbers_of(values[step.detail]), float)
            if library is not np and step.operation not in (*READINGS, "opaque"):
                operands = library.before_broadcasting(operands)
                if step.operation == "divide" and index in plateaus:
                    operands = library.before_exact_division(*operands)
            value = compute(library, step.operation, step.detail, *operands)
            return disturb(step, operands, value) if disturb else value

        plateaus = () if library is np else on_plateaus(self.steps)
        with np.errstate(all="ignore"):
            (result,) = walk(self.steps, visit).values()
        return result if library is np else library.leave(result)

    def sample(self, values: Values, x: Positions, t: Scalar = 0.0) -> np.ndarray:
        """Evaluates on the host, at every pair of the broadcast `x` and `t`."""
        samples = self.evaluate(np, {**values, **named(x), "t": t})
        return np.broadcast_to(samples, np.broadcast_shapes(shape_at(x), np.shape(t)))

    def tree(
        self, replacements: Mapping[str, Any], eigenstate: Callable[[Level], Node] | None = None
    ) -> Node:
        """Rebuilds the tree, with numbers or trees in place of some names and eigenstates."""

        def visit(index: int, step: Step, operands: list[Node]) -> Node:
            if step.operation == "variable":
                return as_node(replacements.get(step.detail, variable(step.detail)))
            if step.operation == "constant":
                return as_node(step.detail)
            if step.operation == "eigenstate" and eigenstate is not None:
                number, _, *time = (arg.detail if arg.is_constant else np.nan for arg in operands)
                return eigenstate(Level(number, step.detail, *time))
            return apply(step.operation, *operands, detail=step.detail)

        (root,) = walk(self.steps, visit).values()
        return root

    def with_detail(self, old: Any, new: Any) -> "Formula":
        """The same formula with another table, or any other detail, in place of the `old` one."""
        steps = [step._replace(detail=new) if step.detail is old else step for step in self.steps]
        changed = Formula(nodes_of(steps)[-1])
        return Formula(changed.tree({}))  # A read at a fixed place may now be carried out.

    def details(self, operation: str) -> list[Any]:
        return [step.detail for step in self.steps if step.operation == operation]


class OfMomentum(Formula):
    """A function of the momenta, for which its places stand."""

    def __init__(self, given: Formula, momenta: Mapping[str, str]) -> None:
        """`momenta` has the axis of each name that is a momentum in the `given` formula."""
        root = given.tree({name: variable(axis) for name, axis in momenta.items()})
        super().__init__(root, f"of momentum {given.identity}")
