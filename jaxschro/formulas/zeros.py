"""Drops the terms of a tree that have a factor of zero."""

from jaxschro.formulas.tree import Node, Step, as_node, flatten, walk


def without_zeros(root: Node) -> Node:
    """It takes zero times anything for zero, also where that is not finite."""

    def visit(index: int, step: Step, operands: list[Node]) -> Node:
        is_zero = [operand.is_constant and operand.detail == 0 for operand in operands]
        if step.operation == "multiply" and any(is_zero):
            return as_node(0)
        if step.operation in ("add", "subtract") and is_zero[1]:
            return operands[0]
        if step.operation == "add" and is_zero[0]:
            return operands[1]
        return Node(step.operation, step.detail, operands)

    (result,) = walk(flatten([root])[0], visit).values()
    return result
