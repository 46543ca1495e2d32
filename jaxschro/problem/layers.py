"""Absorbing layers as formulas. Their places and strengths are values, which each row fills in."""

from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import apply, variable
from jaxschro.shapes import Scalar

POWER = 3  # Absorption grows as this power of the depth, so that a layer's edge reflects little.
SIDES = ("left", "right")


def layer_formulas() -> tuple[Formula, ...]:
    """The absorption W of each layer, which adds -iW to the potential.

    The variables have a space in their names, so that no user's parameter can clash with them.
    """
    depths = (
        apply("maximum", (variable("x") - variable(f"{side} edge")) * variable(f"{side} slope"), 0)
        for side in SIDES
    )
    return tuple(
        Formula(variable(f"{side} strength") * apply("whole_power", depth, detail=POWER))
        for side, depth in zip(SIDES, depths, strict=True)
    )


def layer_values(side: str, wall: float, width: float, strength: Scalar) -> dict[str, Scalar]:
    """The values of the variables in one layer's formula."""
    outwards = 1 if side == "right" else -1
    return {
        f"{side} edge": wall - outwards * width,
        f"{side} slope": outwards / width if width else 0.0,
        f"{side} strength": strength,
    }
