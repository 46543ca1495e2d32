"""What the scheme steps: an equation on a space of splines, with the choices of the method."""

from typing import NamedTuple

from jaxschro.scheme.equation import Equation
from jaxschro.scheme.options import Options
from jaxschro.space.space import Space


class DiscreteProblem(NamedTuple):
    options: Options
    space: Space
    equation: Equation
