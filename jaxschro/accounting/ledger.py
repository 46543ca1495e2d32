"""The one place where the bound is added up, on the host or in a trace."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import namespace, running_maximum, widen
from jaxschro.scheme.record import term
from jaxschro.shapes import Array, Records, Scalar


class Charge(StrEnum):
    """The causes of error that the bound pays for."""

    INITIAL_VALUE = "initial value"
    STEP = "step"
    TIME_BREAKPOINT = "time breakpoint"
    MESH_CHANGE = "mesh change"
    FILTER = "filter"
    MISFIT = "misfit of the data"
    WINDOW = "ends of a window"
    ROUNDING = "rounding"
    TRUNCATION = "what lies outside a basis of modes"
    MODES = "residual of the modes"


class Ledger(NamedTuple):
    """The charges bound `‖u - v‖` for the reconstruction `v`; a step's peak bounds `‖v - U‖`.

    For many rows at once, each field has a last axis of rows.
    """

    charges: Array = np.zeros(len(Charge))
    peak: Scalar = 0.0  # of the latest step
    largest: Scalar = 0.0  # of the bounds on the steps so far

    @property
    def spent(self) -> Array:
        return self.charges.sum(axis=0)

    @property
    def bound(self) -> Array:
        return namespace(self.charges).maximum(self.largest, self.spent + self.peak)

    def charged(self, charge: Charge) -> Array:
        return self.charges[list(Charge).index(charge)]

    def enter(self, charge: Charge, amount: Scalar) -> "Ledger":
        is_charged = np.array([kind == charge for kind in Charge])
        return self._replace(charges=self.charges + widen(is_charged, self.charges.ndim) * amount)

    def enter_steps(self, charge: Charge, records: Records) -> tuple["Ledger", Array]:
        """Charge the steps' residuals. Returns the new ledger, and the bound after each step."""
        xp, residuals = namespace(self.charges, records), term(records, "residual")
        peaks = term(records, "space_peak") + term(records, "time_peak")
        ledger = self.enter(charge, residuals.sum(axis=0))
        to_come = residuals.sum(axis=0) - xp.cumsum(residuals, axis=0)
        bounds = xp.maximum(self.largest, running_maximum(ledger.spent - to_come + peaks, axis=0))
        return Ledger(ledger.charges, peaks[-1], bounds[-1]), bounds
