"""Finds where a formula reads a table past its ends."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxschro.coordinates import spelt, variables_for
from jaxschro.formulas.features.places import place_where
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tables import PastEnds
from jaxschro.formulas.tree import Node, apply, as_node, flatten, names_of, nodes_of

_NEVER, _ALWAYS = as_node(0), as_node(1)


class Overreach(NamedTuple):
    past_ends: PastEnds
    text: str  # what follows "a table" in a sentence
    is_sure: bool  # or else it could not be ruled out


def overreaches(root: Node, rectangle: np.ndarray) -> Iterator[Overreach]:
    """Yields each table that may be read past an end that matters, within the `rectangle`."""
    for node, is_read in _reads(root):
        table, (argument,) = node.detail, node.operands
        low, high = table.reach
        is_past = apply("either", apply("less", argument, low), apply("less", high, argument))
        condition = _choose(is_past, is_read, _NEVER)
        if (found := place_where(condition, rectangle)) is None:
            continue
        (*x, t), is_sure = found
        value = float(Formula(argument).sample({}, tuple(x), t))
        end = table.ends[int(value > table.ends.mean())]
        text = f"named {table.name} " if table.name else ""
        text += f"that ends at {end:.10g} "
        text += f"is read at {value:.10g}" if is_sure else "may be read past that end"
        names = names_of(condition)
        point = zip(variables_for(len(x)), (*x, t), strict=True)
        places = [f"{spelt(name)} = {at:.6g}" for name, at in point if name in names]
        text += f", where {' and '.join(places)}" if places else ""
        yield Overreach(table.past_ends, text, is_sure)


def _reads(root: Node) -> list[tuple[Node, Node]]:
    """The tables whose ends matter, each with the condition under which its value is used."""
    steps, _ = flatten([root])
    nodes = nodes_of(steps)
    # The condition under which each node is not zero. A gradient turns `where` into a product.
    is_on: list[Node] = []
    for step in steps:
        parts = [is_on[i] for i in step.operands]
        match step.operation:
            case "constant":
                is_on.append(as_node(step.detail != 0))
            case "where":
                is_on.append(_choose(nodes[step.operands[0]], *parts[1:]))
            case "multiply":
                is_on.append(_choose(parts[0], parts[1], _NEVER))
            case "add" | "subtract":
                is_on.append(_choose(parts[0], _ALWAYS, parts[1]))
            case "negative" | "divide":
                is_on.append(parts[0])
            case _:
                is_on.append(_ALWAYS)
    is_used = [_NEVER] * (len(steps) - 1) + [_ALWAYS]
    for index, step in reversed(list(enumerate(steps))):
        masks = [_ALWAYS] * len(step.operands)
        if step.operation == "where":
            condition = nodes[step.operands[0]]
            masks[1:] = _choose(condition, _ALWAYS, _NEVER), _choose(condition, _NEVER, _ALWAYS)
        elif step.operation == "multiply":
            # Of two factors that are off, one is used: it is what makes the product zero.
            first, second = (is_on[i] for i in step.operands)
            masks = [second, _choose(second, first, _ALWAYS)]
        for operand, mask in zip(step.operands, masks, strict=True):
            here = _choose(mask, is_used[index], _NEVER)
            is_used[operand] = _choose(here, _ALWAYS, is_used[operand])
    return [
        (node, condition)
        for node, condition in zip(nodes, is_used, strict=True)
        if node.operation == "table" and node.detail.past_ends is not PastEnds.MEANT
    ]


def _choose(condition: Node, if_true: Node, if_false: Node) -> Node:
    if condition.is_constant or if_true.digest == if_false.digest:
        return if_true if condition.detail else if_false
    return apply("where", condition, if_true, if_false)
