"""How far some rows have come. It is also their checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxschro.accounting.ledger import Charge, Ledger
from jaxschro.inputs.absorber import RADIANS
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.start import Started
from jaxschro.space.fourier.grid import Rings, Shape, regridded

HISTORY = 64  # equally spaced times at which a run's history is kept
_CHARGES = Charge.INITIAL_VALUE, Charge.STEP, Charge.MISFIT, Charge.ROUNDING
_IN_LEDGER = [list(Charge).index(charge) for charge in _CHARGES]


@dataclass
class Progress:
    """The state of rows on grids of one shape. Each field has a first axis of rows."""

    rows: np.ndarray  # their places in the batch
    shapes: np.ndarray  # (rows, axes)
    amplitudes: np.ndarray  # (rows, surfaces, modes)
    saved: np.ndarray  # (rows, times, surfaces, modes); zero at the times that are yet to come
    t: np.ndarray
    # The charges:
    of_start: np.ndarray
    in_time: np.ndarray
    in_space: np.ndarray
    rounding: np.ndarray
    unfollowed: np.ndarray  # the largest so far; see `step.crossing`
    # Of the last step:
    k: np.ndarray
    time_rate: np.ndarray  # the parts of the residual at its end
    space_rate: np.ndarray
    wish: np.ndarray  # the length that the next step should have
    is_coasting: np.ndarray  # it felt no potential, so the next may be as long as the data allow
    is_crowded: np.ndarray  # (rows, axes): those that should grow, if the grid must
    # For the results:
    steps: np.ndarray
    work: np.ndarray  # the sum of the steps' sizes
    growths: np.ndarray  # of the grid
    is_hasty: np.ndarray  # a given step was too long for a feature in time
    near_walls: np.ndarray  # the most mass that was there
    absorbed: np.ndarray  # (rows, sides, surfaces)
    arrived: np.ndarray  # (rows, sides, surfaces, `RADIANS`): the mass that met each layer
    history: np.ndarray  # (rows, times, 4): the step, the size, the bound and its part in time

    @classmethod
    def at_start(cls, data: BatchData, start: Started) -> "Progress":
        count, surfaces, size = start.amplitudes.shape
        saved = np.zeros((count, data.saved_times.shape[1], surfaces, size), complex)
        saved[:, 0] = start.amplitudes
        sides = len(data.rows.first.absorber)
        zeros: dict[str, Any] = {field.name: np.zeros(count) for field in fields(cls)}
        return replace(
            cls(**zeros),
            rows=start.rows,
            shapes=start.shapes,
            is_crowded=np.ones(start.shapes.shape, bool),
            amplitudes=start.amplitudes,
            saved=saved,
            of_start=start.error,
            is_coasting=np.zeros(count, bool),
            is_hasty=np.zeros(count, bool),
            absorbed=np.zeros((count, sides, surfaces)),
            arrived=np.zeros((count, sides, surfaces, RADIANS.size)),
            history=np.zeros((count, HISTORY, 4)),
        )

    @classmethod
    def joined(cls, parts: Sequence["Progress"]) -> "Progress":
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return self.rows.size

    @property
    def size(self) -> int:
        return self.amplitudes.shape[-1]

    @property
    def shape(self) -> Shape:
        return tuple(self.shapes[0].tolist())

    def take(self, places: np.ndarray | Sequence[int]) -> "Progress":
        return Progress(*(array[places] for array in vars(self).values()))

    def on_grid(self, shape: Shape, rings: Rings) -> "Progress":
        """A larger grid holds the same waves, so this costs nothing in the bound."""
        amplitudes, saved = (
            regridded(part, self.shape, shape, rings) for part in (self.amplitudes, self.saved)
        )
        return replace(
            self,
            shapes=np.full_like(self.shapes, shape),
            amplitudes=amplitudes,
            saved=saved,
            space_rate=0 * self.space_rate,
            growths=self.growths + 1,
        )

    @property
    def of_steps(self) -> np.ndarray:
        """The part of the bound that shorter steps would lessen."""
        return self.in_time + self.unfollowed

    @property
    def ledger(self) -> Ledger:
        charges = np.zeros((len(Charge), len(self)))
        charges[_IN_LEDGER] = self.of_start, self.of_steps, self.in_space, self.rounding
        return Ledger(charges)
