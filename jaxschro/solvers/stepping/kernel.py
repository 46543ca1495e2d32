"""The drivers' one way into the scheme's loop."""

from jaxschro.backend.kernels import call
from jaxschro.scheme.advance import Limits, Progress, State, advance
from jaxschro.scheme.block import Factors, prepare
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.options import Options
from jaxschro.space.space import Space


class Stepping:
    """On the host, factors are kept for as long as the mesh and the step stay the same."""

    def __init__(self) -> None:
        self._equation: Equation | None = None
        self._order_and_step = 0, 0.0
        self._factors: Factors | None = None

    def is_new(self, options: Options, equation: Equation, clock: Clock) -> bool:
        return equation is not self._equation or self._order_and_step != (
            options.order,
            float(clock.k),
        )

    def __call__(
        self,
        options: Options,
        space: Space,
        equation: Equation,
        state: State,
        clock: Clock,
        limits: Limits,
        *,
        batched: bool = False,
    ) -> Progress:
        if options.solver != "host":
            self._factors = None
        elif self.is_new(options, equation, clock):
            self._factors = prepare(options, space, equation, clock.k)
            self._equation, self._order_and_step = equation, (options.order, float(clock.k))
        arguments = options, space, equation, self._factors, state, clock, limits
        return Progress(
            *call(options.solver, advance, len(Progress._fields), *arguments, batched=batched)
        )
