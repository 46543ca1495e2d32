"""What every line of the benchmark `sweeps` reports: its times, and how its rows ended."""

import sys
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from jaxschro.bench.sweeps.cases import Case
from jaxschro.bench.timing import Entry, Timed, medians, once
from jaxschro.results.results import Results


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
    if doubted := [row for row in results if row and not row.assured]:
        parts.append(doubted[0].status)
    return ", ".join(parts)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    import resource  # Windows lacks it, and can still run the other lines.

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
