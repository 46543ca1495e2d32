"""The lowest eigenstates of a potential."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxschro.errors import InputError
from jaxschro.formulas.given import State
from jaxschro.notices import Code, Notice
from jaxschro.problem.box import places_for
from jaxschro.report.terminal import as_text
from jaxschro.space.fourier.series import Series
from jaxschro.space.wave import Wave

MOST_STATES = 500
FIRST_LOBE = 0.01  # of a state's peak: smaller lobes do not decide its sign
UNDETERMINED = 0.05  # a state that is known no better cannot be told from its neighbour


@dataclass(frozen=True, repr=False, eq=False)
class Eigenstates:
    """The lowest levels, in order, unless a warning `unseen` says that this is not known.

    Each state is real, has norm 1, and is positive in its first lobe from the left.

    Attributes:
        energies: In the potential's units.
        bounds: The true energy of that level lies this near each.
        state_bounds: The L² distance of each state from the true one, at most.
        gaps: The distance to the nearest other level, at least.
        warnings: As those of a `Solution`.
    """

    energies: np.ndarray
    bounds: np.ndarray
    state_bounds: np.ndarray
    gaps: np.ndarray
    waves: Sequence[Wave | Series]
    notices: list[Notice]
    obstacle: str | None = None  # what kept the residuals from falling

    @property
    def warnings(self) -> list[str]:
        notices = list(self.notices)
        if (doubted := np.flatnonzero(~(self.state_bounds < UNDETERMINED))).size:
            text = f"state {doubted[0]} is not determined: {self.doubt(doubted[0])}."
            if doubted.size > 1:
                text += " The array state_bounds shows the others."
            notices.append(Notice(Code.DEGENERATE, text))
        return list(map(str, notices))

    def states(self, x: ArrayLike | tuple[ArrayLike, ...]) -> np.ndarray:
        """As `[state, point]`. With several axes, `x` is a tuple of arrays that broadcast."""
        first = self.waves[0]
        places: Any = places_for(x, len(first.shape)) if isinstance(first, Series) else x
        return np.stack([wave(places).real for wave in self.waves])

    def state(self, n: int) -> State:
        """The state `n` with its bound, as an `initial` value or an overlap of another problem."""
        if not isinstance(n, Integral) or not 0 <= n < len(self):
            raise InputError(f"there is no state {n!r}; they count from 0 to {len(self) - 1}.")
        wave, is_known = self.waves[n], self.state_bounds[n] < UNDETERMINED
        doubt = self.unseen if is_known else f"its state is not determined: {self.doubt(n)}"
        state = wave.as_state(float(self.state_bounds[n]), doubt)
        if isinstance(wave, Wave) and wave.periodic:
            return state.around_ring(*wave.nodes[[0, -1]])
        return state

    @property
    def unseen(self) -> str | None:
        """Why the bounds are not assured, if they are not."""
        causes = (notice for notice in self.notices if notice.code.withdraws_assurance)
        return next((cause.explanation.rstrip(".") for cause in causes), None)

    def doubt(self, n: int) -> str:
        """Why the state `n` is not determined, if its `state_bounds` says so."""
        if self.obstacle:
            return self.obstacle
        has_axes = isinstance(self.waves[0], Series)
        where = "in a symmetric well" if has_axes else "on a ring or in a deep double well"
        return (
            f"another level lies within {self.gaps[n] + 2 * self.bounds[n]:.1e} of it, as {where}. "
            "Tilt the potential a little, or write the state out"
        )

    def __len__(self) -> int:
        return self.energies.size

    def __repr__(self) -> str:
        rows = [
            {"n": n, "energy": f"{energy:.12g}", "bound": float(bound), "state_bound": float(state)}
            for n, (energy, bound, state) in enumerate(
                zip(self.energies, self.bounds, self.state_bounds, strict=True)
            )
        ]
        warnings = (f"warning {warning}" for warning in self.warnings)
        return "\n".join([as_text(list(rows[0]), rows), *warnings]).rstrip()
