"""What every line of the benchmark `sweeps` reports: its times, and how its rows ended."""

import statistics
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from jaxschro.bench.sweeps.cases import Case
from jaxschro.bench.timing import Entry, medians, once, seconds
from jaxschro.results.results import Results

_ENOUGH_SECONDS = 2  # after which a timing is steady without more repeats

Answer = TypeVar("Answer")


@dataclass
class Timed(Generic[Answer]):
    """A program, with the seconds of each of its runs and the answer of the last."""

    program: Callable[[], Answer]
    runs: list[float] = field(default_factory=list)
    answer: Answer = field(init=False)

    def run(self) -> "Timed[Answer]":
        self.runs.append(seconds(lambda: setattr(self, "answer", self.program())))
        return self

    def run_until_steady(self, repeats: int) -> "Timed[Answer]":
        while len(self.runs) <= repeats and sum(self.runs) < _ENOUGH_SECONDS:
            self.run()
        return self

    @property
    def seconds(self) -> float:
        """The first run loads and compiles, so it counts only if it is the only one."""
        return statistics.median(self.runs[1:] or self.runs)


def run_in_turn(programs: Sequence[Timed], repeats: int) -> None:
    """Alternating them makes a drift of the machine hit all alike. The first round compiles."""
    for _ in range(1 + repeats):
        for program in programs:
            program.run()


def warm(what: str, top: Timed, bottom: Timed, rows: int, details: Mapping[str, str]) -> Entry:
    pairs = 1e3 / rows * np.array([top.runs[1:], bottom.runs[1:]]).T
    return {"what": f"{what}, ms a row", "details": details} | medians(pairs.tolist())


def cold_and_warm(
    what: str, top: Timed, bottom: Timed, rows: int, details: Mapping[str, str]
) -> Iterator[Entry]:
    first_calls = (1e3 / rows * timed.runs[0] for timed in (top, bottom))
    yield once(f"{what}, with compiling, ms a row", *first_calls)
    yield warm(what, top, bottom, rows, details)


def known_values(case: Case, results: Results) -> dict[str, str]:
    """Our answers, with their error bars, beside the right values."""
    return {
        f"{column} in row {row + 1}": f"{answer.text} (known: {value})"
        for column, values in case.known.items()
        for row, value in values.items()
        for answer in results[row].answers
        if answer.name == column
    }


def summary(results: Results) -> str:
    assured = [row for row in results if row and row.assured]
    parts = [f"{len(assured)} of {len(results)} rows assured"]
    if assured:
        bases = Counter(row["basis"] for row in assured)
        parts += [f"{count} by {basis}" for basis, count in bases.items()]
        parts.append(f"largest bound {max(row['bound'] for row in assured):.2e}")
    if modes := [row["modes"] for row in assured if row["modes"]]:
        parts.append(f"up to {max(modes)} modes")
    parts += [row.status for row in results if row and not row.assured][:1]
    return ", ".join(parts)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    import resource  # Windows lacks it, and can still run the other lines.

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
