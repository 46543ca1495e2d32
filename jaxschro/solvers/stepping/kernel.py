"""The solvers' one way into the scheme's loop."""

from jaxschro.backend.kernels import call
from jaxschro.scheme.advance import Limits, Outset, Stepped, advance
from jaxschro.scheme.block import Prepared, prepare
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.options import Options
from jaxschro.space.space import Space


class Stepping:
    """Calls `advance`. On the host it keeps the factors while the mesh and the step stay."""

    def __init__(self) -> None:
        self._equation: Equation | None = None
        self._order_and_step = 0, 0.0
        self._factors: Prepared | None = None

    def is_new(self, options: Options, equation: Equation, clock: Clock) -> bool:
        """Whether the host would have to factor again."""
        order_and_step = options.order, float(clock.k)
        return equation is not self._equation or order_and_step != self._order_and_step

    def __call__(
        self,
        options: Options,
        space: Space,
        equation: Equation,
        state: Outset,
        clock: Clock,
        limits: Limits,
    ) -> Stepped:
        if options.solver != "host":
            self._factors = None
        elif self.is_new(options, equation, clock):
            self._factors = prepare(options, space, equation, clock.k)
            self._equation, self._order_and_step = equation, (options.order, float(clock.k))
        arguments = options, space, equation, self._factors, state, clock, limits
        return Stepped(*call(options.solver, advance, len(Stepped._fields), *arguments))
