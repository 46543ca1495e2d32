"""The estimators' totals and a run's history, in memory that does not grow with the steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxschro.backend.arrays import widen
from jaxschro.scheme.record import ESTIMATORS, SUMMED, TERMS, TOTALS, accumulate, paper_total
from jaxschro.shapes import Scalar

_SPACE_RATES = ("S1", "S2", "S3", "C", "D")
_PAPER = (*ESTIMATORS, "total", "global_time", "global_space", "global_total")
_BOUND = ("bound", "bound_space", "bound_time")
_COLUMNS = ("t", "time_step", "unknowns", *_PAPER, *_BOUND, "error")


@dataclass
class History:
    """Keeps a row for every `stride`-th step, and doubles the stride when it has `most_rows`.

    For a cohort, its arrays have a last axis with an entry for each run.
    """

    final_time: float
    rate_weight: float  # of the summed estimators in the global ones: ε for observables
    most_rows: int
    initial: Scalar  # ‖u0 - U⁰‖ + η(U⁰)
    totals: np.ndarray
    # The paper's global estimators take the largest rate of the steady steps. What a mesh change
    # adds is no rate, so it is added in full.
    largest_rates: np.ndarray
    one_offs: np.ndarray
    rows: np.ndarray
    latest: np.ndarray
    steps: int = 0
    unknowns_integral: float = 0.0
    stride: int = 1

    @classmethod
    def start(
        cls, final_time: float, rate_weight: float, most_rows: int, initial: Scalar
    ) -> "History":
        def zeros(*shape: int) -> np.ndarray:
            return np.zeros((*shape, *np.shape(initial)))

        return cls(
            final_time,
            rate_weight,
            most_rows,
            initial,
            totals=zeros(len(TOTALS)),
            largest_rates=zeros(len(SUMMED)),
            one_offs=zeros(len(SUMMED)),
            rows=zeros(len(_COLUMNS), 0),
            latest=zeros(len(_COLUMNS), 0),
        )

    def add_one_offs(self, **amounts: float) -> None:
        """Add what a jump between two steps costs to the estimators that are named."""
        for name, amount in amounts.items():
            self.totals[TOTALS.index(name)] += amount
            self.one_offs[SUMMED.index(name)] += amount

    def add(
        self,
        records: np.ndarray,
        bounds: np.ndarray,
        others: tuple[Scalar, Scalar],
        ends: np.ndarray,
        *,
        k: float,
        unknowns: int,
        steady: bool,
    ) -> None:
        """Add steps of length `k`, which end at the times `ends` with these `bounds`.

        `others` is what the bounds hold besides the steps' residuals, in space and in time.
        The steps are `steady` unless they changed the mesh.
        """
        count = ends.size
        if self.steps == 0:
            self.initial = self.initial + records[TERMS.index("eta_before"), 0]
        summed = records[: len(SUMMED)]
        if not steady:
            self.one_offs = self.one_offs + summed.sum(axis=1)
        rates = np.maximum.accumulate(summed * (steady * self.final_time / k), axis=1)
        rates = np.maximum(self.largest_rates[:, None], rates)
        totals = np.asarray(accumulate(self.totals, records))
        while (self.steps + count) // self.stride > self.most_rows:
            self.stride *= 2
            self.rows = self.rows[:, 1::2]
        kept = np.append(np.arange(-(self.steps + 1) % self.stride, count, self.stride), count - 1)
        columns = self._columns(totals[:, kept], rates[:, kept], bounds[kept], others)
        columns |= {"t": widen(ends[kept], bounds.ndim), "time_step": k, "unknowns": unknowns}
        rows = np.stack(np.broadcast_arrays(*(columns[name] for name in _COLUMNS)))
        self.rows, self.latest = np.hstack([self.rows, rows[:, :-1]]), rows[:, -1:]
        self.totals, self.largest_rates = totals[:, -1].copy(), rates[:, -1].copy()
        self.steps += count
        self.unknowns_integral += count * k * unknowns

    def history(self, *, paper: bool, bound: bool, error: bool) -> dict[str, np.ndarray]:
        """The columns that were computed; the last row is that of the latest step."""
        rows = self.rows if self.steps % self.stride == 0 else np.hstack([self.rows, self.latest])
        is_computed = dict.fromkeys(_PAPER, paper) | dict.fromkeys(_BOUND, bound) | {"error": error}
        columns = zip(_COLUMNS, rows, strict=True)
        return {name: column for name, column in columns if is_computed.get(name, True)}

    def _columns(
        self,
        totals: np.ndarray,
        rates: np.ndarray,
        bound: np.ndarray,
        others: tuple[Scalar, Scalar],
    ) -> dict[str, Any]:
        so_far = dict(zip(TOTALS, totals, strict=True))
        rate = dict(zip(SUMMED, self.rate_weight * (rates + self.one_offs[:, None]), strict=True))
        in_time = so_far["T0"] + rate["T1"]
        in_space = self.initial + so_far["S0"] + sum(rate[name] for name in _SPACE_RATES)
        space = so_far["space"] + others[0] + so_far["space_peak"]
        both = space + others[1] + so_far["time"] + so_far["time_peak"]
        space_share = space / np.where(both > 0, both, 1)
        return so_far | {
            "total": paper_total(totals, self.initial),
            "global_time": in_time,
            "global_space": in_space,
            "global_total": in_time + in_space,
            "bound": bound,
            "bound_space": space_share * bound,
            "bound_time": (1 - space_share) * bound,
        }
