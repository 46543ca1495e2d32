"""Observables and overlaps: their columns, their table over time, and the answers that lead."""

from collections.abc import Sequence

import numpy as np

from jaxschro.problem import checks
from jaxschro.report.formats import as_csv
from jaxschro.results.description import Description
from jaxschro.results.orders import Row
from jaxschro.results.solution import Answer, Solution
from jaxschro.results.status import Status

MEANS = ("mean_momentum", "mean_energy")


def answers_of(solution: Solution, description: Description) -> list[Answer]:
    """At the final time. The root of a mass is wrong by at most the bound."""
    if solution._status != Status.OK:
        return []
    bound = solution.numbers["bound"] if solution.assured else np.nan

    def of_mass(name: str, mass: float, root_bar: float = bound) -> Answer:
        return Answer(name, mass, float(2 * np.sqrt(max(mass, 0)) * root_bar + root_bar**2))

    values = solution._configuration.values
    answers = [
        of_mass(f"mass_{name}", solution.mass(*(checks.number(end, values) for end in ends)))
        for name, ends in description.regions.items()
    ]
    answers += [
        of_mass(name, solution.numbers[name])
        for name in ("absorbed_left", "absorbed_right", "unabsorbed")
        if name in solution.numbers and name not in description.observables
    ]
    last = {name: series[-1] for name, series in solution.observables.items()}
    answers += [
        Answer(name, float(last[name]), float(last[f"{name}_bound"]))
        for name in description.observables
        if name in last
    ]
    return answers + [
        of_mass(f"population_{name}", float(abs(last[name]) ** 2), last[f"{name}_bound"])
        for name in description.overlaps
        if name in last
    ]


def final_columns(description: Description) -> list[str]:
    names = [*description.observables, *(f"population_{name}" for name in description.overlaps)]
    return [column for name in names for column in (name, f"{name}_bound")]


def over_time(solutions: Sequence[Solution | None]) -> dict[str, np.ndarray]:
    """As `[row, saved time]`, with NaN where a row has fewer times."""
    present = [it.observables for it in solutions if it is not None and it.observables]
    if not present:
        return {}
    shape = len(solutions), max(it["t"].size for it in present)
    arrays = {
        name: np.full(shape, np.nan, np.result_type(*(it[name] for it in present)))
        for name in present[0]
    }
    for i, solution in enumerate(solutions):
        for name, series in solution.observables.items() if solution else ():
            arrays[name][i, : series.size] = series
    return arrays


def as_table(solutions: Sequence[Solution | None], swept: Sequence[Row]) -> str:
    """A line for each row, counted from 1, and saved time. An overlap also stands as two parts."""
    lines = []
    for number, (solution, own) in enumerate(zip(solutions, swept, strict=True), 1):
        series = solution.observables if solution else {}
        ours = {"row", *series, *(f"{name}_{part}" for name in series for part in ("real", "imag"))}
        own = {f"parameter_{name}" if name in ours else name: own[name] for name in own}
        for i in range(len(series.get("t", ()))):
            line, parts = {"row": number, **own}, dict[str, float]()
            for name, value in ((name, it[i].item()) for name, it in series.items()):
                line[name] = None if value != value else value
                if isinstance(value, complex):
                    line[name] = f"({value.real!r}{value.imag:+}j)"
                    parts |= {f"{name}_real": value.real, f"{name}_imag": value.imag}
            lines.append(line | parts)
    columns = list(dict.fromkeys(name for line in lines for name in line))
    return as_csv(columns, [dict.fromkeys(columns) | line for line in lines]) if lines else ""
