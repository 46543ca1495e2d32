"""How a tolerance is shared out among the steps.

A part is set aside for the terms that the bound takes the maximum of, and for jumps. What is left
unspent of the rest is spread over what remains of the run: half of it by time, and half equally
over the pieces of time, so that a short pulse gets enough.
"""

from dataclasses import dataclass

import numpy as np

from jaxschro.scheme.advance import Limits
from jaxschro.solvers.adaptive.controller import weights
from jaxschro.solvers.stepping.run import Run
from jaxschro.solvers.stepping.setup import Setup

PEAK, _FOR_JUMPS = 0.08, 0.05  # parts of the tolerance
# Parts of a step's share. Cells are cheaper than steps at high degree, so time gets most.
SPACE_SHARE = 0.2


def misfit_share(setup: Setup) -> float:
    """A window's potential is a small difference of large values, whose rounding is a misfit."""
    return 0.25 if setup.is_window else 0.05


@dataclass(frozen=True)
class Budget:
    run: Run
    tolerance: float
    promised: float  # to the rounding ahead, and to a jump that no step has paid for yet
    known_jump: float  # the part of that which the next step's own record will hold

    @property
    def unspent(self) -> float:
        return self.tolerance * (1 - PEAK) - float(self.run.ledger.spent) - self.promised

    @property
    def spendable(self) -> float:
        return max(self.unspent - _FOR_JUMPS * self.tolerance, self.unspent / 2)

    @property
    def rate(self) -> float:
        """What may be spent in a unit of time, on this piece."""
        run, cuts = self.run, self.run.setup.time_cuts
        pieces, (start, end) = len(cuts) - 1, run.piece
        density = 1 / cuts[-1] + 1 / (pieces * (end - start))
        pieces_left = pieces - run.position.piece - (run.t - start) / (end - start)
        return self.spendable * density / ((cuts[-1] - run.t) / cuts[-1] + pieces_left / pieces)

    def limits(self, slack: float) -> Limits:
        share = self.rate * self.run.k
        # Each jump of the data in time costs the gap on both of its sides.
        peak = PEAK * self.tolerance / (1 + 2 * self.run.setup.time_jumps.size)
        in_time = weights({"time": 1 / ((1 - SPACE_SHARE - misfit_share(self.run.setup)) * share)})
        in_space = weights(
            {"space": 1 / (SPACE_SHARE * share)},
            {"space_peak": 1 / peak},
            {"jump": 1 / (self.unspent - self.spendable + self.known_jump)},
        )
        return Limits(in_time, in_space, np.float64(slack))
