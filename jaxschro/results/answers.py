"""The numbers that a user asked for, each with its error bar."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.columns import ABSORBED_MASSES
from jaxschro.notices import Notice
from jaxschro.results.description import Description
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status

Series = Mapping[str, np.ndarray]  # `t`, and each quantity beside its bar, over the saved times


class Observed(NamedTuple):
    """What `analysis` integrates from a row's saved waves."""

    masses: Mapping[str, float] = {}  # of the regions, at the final time
    series: Series = {}
    warnings: tuple[Notice, ...] = ()


class Answer(NamedTuple):
    name: str
    value: float
    bar: float  # NaN if there is none

    @property
    def text(self) -> str:
        """To the digits that its bar leaves."""
        if not self.bar > 0:
            return f"{self.value:.6g}" + " (no bound)" * (self.bar != 0)
        size, uncertainty = np.floor(np.log10([abs(self.value) or self.bar, self.bar]))
        return f"{self.value:.{np.clip(size - uncertainty + 2, 2, 15):.0f}g} +/- {self.bar:.1e}"


def answers_of(outcome: Outcome, observed: Observed, description: Description) -> list[Answer]:
    """At the final time."""
    if outcome.status != Status.OK:
        return []
    masses = {f"mass_{name}": mass for name, mass in observed.masses.items()} | {
        name: outcome.numbers[name]
        for name in ABSORBED_MASSES
        if name in outcome.numbers and name not in description.observables
    }
    last = {name: series[-1] for name, series in observed.series.items()}
    return [
        *(_of_mass(name, mass, outcome.assured_bound) for name, mass in masses.items()),
        *(
            Answer(name, float(last[name]), float(last[f"{name}_bound"]))
            for name in description.observables
            if name in last
        ),
        *(
            _of_mass(f"population_{name}", float(abs(last[name]) ** 2), last[f"{name}_bound"])
            for name in description.overlaps
            if name in last
        ),
    ]


def _of_mass(name: str, mass: float, bar_of_root: float) -> Answer:
    return Answer(name, mass, float(2 * max(mass, 0) ** 0.5 * bar_of_root + bar_of_root**2))


def final_columns(description: Description) -> list[str]:
    names = [*description.observables, *(f"population_{name}" for name in description.overlaps)]
    return [column for name in names for column in (name, f"{name}_bound")]


def over_time(rows: Sequence[Series]) -> dict[str, np.ndarray]:
    """As `[row, saved time]`, with NaN where a row has fewer times."""
    if not (present := [row for row in rows if row]):
        return {}
    shape = len(rows), max(row["t"].size for row in present)
    arrays = {
        name: np.full(shape, np.nan, np.result_type(*{row[name].dtype for row in present}))
        for name in present[0]
    }
    for index, row in enumerate(rows):
        for name, series in row.items():
            arrays[name][index, : series.size] = series
    return arrays
