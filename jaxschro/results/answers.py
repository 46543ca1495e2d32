"""The numbers that a user asked for, each with its error bar."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxschro.results.description import Description
from jaxschro.results.observed import Answer, Observed, Series
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status


def answers_of(outcome: Outcome, description: Description) -> list[Answer]:
    """At the final time."""
    if outcome.status != Status.OK:
        return []
    observed = outcome.observed or Observed()
    masses = {f"mass_{name}": mass for name, mass in observed.masses.items()} | {
        description.names.ours[name]: outcome.numbers[name]
        for name in description.absorbed
        if name in outcome.numbers
    }
    last = {name: series[-1] for name, series in observed.series.items()}

    def of_series(names: Sequence[str]) -> list[Answer]:
        present = (name for name in names if name in last)
        return [Answer(name, float(last[name]), float(last[f"{name}_bound"])) for name in present]

    return [
        *of_series(description.populations),
        *(_of_mass(name, mass, outcome.assured_bound) for name, mass in masses.items()),
        *observed.momenta,
        *of_series(description.with_surfaces(*description.observables)),
        *(
            _of_mass(f"population_{name}", float(abs(last[name]) ** 2), last[f"{name}_bound"])
            for name in description.overlaps
            if name in last
        ),
    ]


def _of_mass(name: str, mass: float, bar_of_root: float) -> Answer:
    return Answer(name, mass, float(bar_of_mass(mass, bar_of_root)))


def bar_of_mass(mass: Any, bar_of_root: Any) -> Any:
    return 2 * ((mass + abs(mass)) / 2) ** 0.5 * bar_of_root + bar_of_root**2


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
