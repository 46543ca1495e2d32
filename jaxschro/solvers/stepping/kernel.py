"""The solvers' one way into the scheme's loop."""

from jaxschro.backend.kernels import call
from jaxschro.scheme.advance import Limits, Outset, Stepped, advance
from jaxschro.scheme.block import Prepared, prepare
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.discrete import DiscreteProblem
from jaxschro.scheme.equation import Equation


class Stepping:
    """Calls `advance`. On the host it keeps the factors while the mesh and the step stay."""

    def __init__(self) -> None:
        self._equation: Equation | None = None
        self._order_and_step = 0, 0.0
        self._prepared: Prepared | None = None

    def is_new(self, discrete: DiscreteProblem, clock: Clock) -> bool:
        """Whether the host would have to factor again."""
        order_and_step = discrete.options.order, float(clock.k)
        return discrete.equation is not self._equation or order_and_step != self._order_and_step

    def __call__(
        self, discrete: DiscreteProblem, outset: Outset, clock: Clock, limits: Limits
    ) -> Stepped:
        options = discrete.options
        if options.solver != "host":
            self._prepared = None
        elif self.is_new(discrete, clock):
            self._prepared = prepare(discrete, clock.k)
            self._equation = discrete.equation
            self._order_and_step = options.order, float(clock.k)
        arguments = discrete, self._prepared, outset, clock, limits
        return Stepped(*call(options.solver, advance, len(Stepped._fields), *arguments))
