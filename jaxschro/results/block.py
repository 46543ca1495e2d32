"""What a solver returns, and what is stored: the results of many rows, with an axis of rows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxschro.notices import Notice
from jaxschro.problem.rows import Places, Rows
from jaxschro.results.observed import Observed, TimeSeries
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Ending, Status
from jaxschro.waves.interface import RowWaves, Waves
from jaxschro.waves.splines import waves_of

KEPT_WAVES = {"all": slice(None), "final": slice(-1, None), "none": slice(0)}  # of the saved times


@dataclass(frozen=True, eq=False)
class Block:
    """Rows that ended alike. If they have waves, they share a domain and a number of saved times.

    Each array has a first axis of rows. Make one with `block_of`, or from an `Outcome`.
    """

    rows: Rows
    status: Status
    status_text: str
    numbers: Mapping[str, np.ndarray]  # keyed by column; see `columns.py`. NaN stands for none.
    times: np.ndarray  # all saved times, whether their waves were kept or not
    waves: Waves | None
    warnings: Sequence[tuple[Notice, ...]]
    hints: Sequence[str | None]
    history: Mapping[str, np.ndarray] = field(default_factory=dict)
    meshes: Sequence[tuple[float, np.ndarray]] = ()  # each with the time from which it was used
    uniform: "Block | None" = None  # the runs that `compare_uniform` asks for
    backend: str | None = "host"  # format 1 did not store it
    observed: Observed | None = None  # until its answers are taken
    reference: "Block | None" = None  # of a single row: the last wave of a far better run

    @classmethod
    def of(cls, key: str, outcome: Outcome) -> "Block":
        """A block of one row."""
        return block_of(
            Rows.of(outcome.configuration, key),
            Ending(outcome.status, outcome.status_text.removeprefix(outcome.status)),
            outcome.numbers,
            waves=waves_of(outcome.waves) if outcome.waves else None,
            warnings=[outcome.warnings],
            hints=[outcome.hint],
            history={name: series[None] for name, series in outcome.history.items()},
            meshes=outcome.meshes,
            uniform=outcome.uniform and cls.of(key, outcome.uniform),
            backend=outcome.backend,
        )

    def outcome(self, place: int) -> Outcome:
        """One of its rows."""
        numbers = {name: column.item(place) for name, column in self.numbers.items()}
        return Outcome(
            self.rows[place],
            self.status,
            self.status_text,
            {name: number for name, number in numbers.items() if number == number},
            waves=RowWaves(self.waves.part(slice(place, place + 1))) if self.waves else {},
            dropped=tuple(self.times[place, : self.times.shape[1] - self.kept_times].tolist()),
            warnings=self.warnings[place],
            hint=self.hints[place],
            history={name: np.array(series[place]) for name, series in self.history.items()},
            meshes=self.meshes,
            uniform=self.uniform.outcome(place) if self.uniform else None,
            backend=self.backend,
        )

    @property
    def keys(self) -> list[str]:
        return self.rows.keys.tolist()

    @property
    def basis(self) -> str | None:
        """None if the rows did not even begin."""
        return self.numbers["basis"].item(0) if "basis" in self.numbers else None

    @cached_property
    def assured(self) -> np.ndarray:
        """The row finished, it has a bound, and no warning withdraws that."""
        doubted = {
            notices
            for notices in set(self.warnings)
            if any(notice.code.withdraws_assurance for notice in notices)
        }
        has_bound = ~np.isnan(self.numbers.get("bound", np.nan)) & (self.status == Status.OK)
        return has_bound & np.array([notices not in doubted for notices in self.warnings])

    @property
    def assured_bounds(self) -> np.ndarray:
        """NaN where a row is not assured, so that whatever is derived from it has no error bar."""
        return np.where(self.assured, self.numbers.get("bound", np.nan), np.nan)

    @cached_property
    def warning_texts(self) -> list[list[str]]:
        """For each row: those of its run, and then those about its answers."""
        later = self.observed.warnings if self.observed else [()] * len(self.rows)
        joined = [first + second for first, second in zip(self.warnings, later, strict=True)]
        texts = {notices: list(map(str, dict.fromkeys(notices))) for notices in set(joined)}
        return [texts[notices] for notices in joined]

    @property
    def series(self) -> TimeSeries:
        """Its answers over the saved times. There are none until they are taken."""
        return self.observed.series if self.observed else {}

    @property
    def kept_times(self) -> int:
        """The number of saved times that have their waves. They are the last ones."""
        return self.waves.times.shape[1] if self.waves else 0

    def has_waves(self, wanted: str) -> bool:
        """Whether it has the waves that this key of `KEPT_WAVES` names."""
        return self.kept_times >= self.times[0, KEPT_WAVES[wanted]].size

    def keeping(self, wanted: str, longest_history: int) -> "Block":
        """Without the waves that are not `wanted`, and with a history that is thinned evenly."""
        times = np.arange(self.kept_times)[KEPT_WAVES[wanted]]
        history = {name: _thinned(series, longest_history) for name, series in self.history.items()}
        return replace(
            self,
            waves=self.waves.part(times=times) if self.waves and times.size else None,
            history=history,
            uniform=self.uniform and self.uniform.keeping(wanted, longest_history),
            reference=self.reference if times.size else None,
        )

    @property
    def at_the_end(self) -> "Block":
        """The block as if only the last time had been saved."""
        last = self.keeping("final", 1)
        return replace(last, times=self.times[:, -1:], history={}, meshes=(), observed=None)

    def take(self, places: Places) -> "Block":
        places = np.arange(len(self.rows))[places]
        if np.array_equal(places, np.arange(len(self.rows))):
            return self
        return replace(
            self,
            rows=self.rows.take(places),
            numbers={name: column[places] for name, column in self.numbers.items()},
            times=self.times[places],
            waves=self.waves and self.waves.part(places),
            warnings=[self.warnings[place] for place in places],
            hints=[self.hints[place] for place in places],
            history={name: series[places] for name, series in self.history.items()},
            uniform=self.uniform and self.uniform.take(places),
            observed=self.observed and self.observed.take(places),
        )

    def where(self, is_kept: np.ndarray) -> list["Block"]:
        """A block of these rows, or none if there are none."""
        return [self.take(is_kept)] if is_kept.any() else []


def _thinned(series: np.ndarray, most: int) -> np.ndarray:
    """At most so many evenly spaced entries of each row, with its last among them."""
    stride = max(1, math.ceil(series.shape[1] / most))
    return series[:, ::-stride][:, ::-1].copy()


def block_of(
    rows: Rows,
    ending: Ending,
    numbers: Mapping[str, Any] = {},
    *,
    waves: Waves | None = None,
    **results: Any,
) -> Block:
    """Adds the columns that follow from the rows and the `numbers`, which rows may share.

    `results` are other fields of `Block`.
    """
    count, values = len(rows), rows.values
    if "eps" in values:
        columns = {"eps": values["eps"], "alpha": values["eps"] / 2}
    else:
        columns = {"alpha": values["alpha"]}
    sizes = rows.setting(lambda row: (row.degree, row.cells, row.steps)).T
    columns |= dict(zip(("degree", "cells", "steps"), sizes, strict=True))
    if rows.settings[0].basis == "fourier":
        del columns["degree"]
    columns |= {name: np.broadcast_to(column, count) for name, column in numbers.items()}
    for name in ("total", "bound"):
        if name in columns and np.any(errors := columns.get("error", 0)):
            columns[f"effectivity_{name}"] = columns[name] / np.where(errors, errors, np.nan)
    results.setdefault("warnings", [()] * count)
    results.setdefault("hints", [None] * count)
    times = waves.times if waves else np.zeros((count, 0))
    return Block(rows, ending.status, str(ending), columns, times, waves, **results)


def keys_of(blocks: Iterable[Block]) -> set[str]:
    return {key for block in blocks for key in block.keys}
