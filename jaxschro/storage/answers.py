"""The stored answers of rows. They have files of their own, since a rerun may ask for others."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxschro.analysis.momenta import momentum_masses
from jaxschro.analysis.observables import observe, region_masses
from jaxschro.notices import Notice
from jaxschro.results.description import Description
from jaxschro.results.observed import Answer, Observed
from jaxschro.results.outcome import Outcome, Outcomes
from jaxschro.storage.archive import digest, read_archive, storing, write_archive


def write_answers(folder: Path, questions: str, outcomes: Outcomes) -> None:
    """`questions` identifies what was asked."""
    rows = {
        key: [_stamp(outcome), masses, series, list(map(str, warnings)), momenta]
        for key, outcome in outcomes.items()
        if outcome.observed is not None
        for masses, series, warnings, momenta in [outcome.observed]
    }
    if rows:
        with storing(folder):
            folder.mkdir(exist_ok=True)
        write_archive(folder / f"{questions}-{digest(sorted(rows))}.npz", rows)


def with_stored_answers(folder: Path, questions: str | None, outcomes: Outcomes) -> Outcomes:
    """A damaged file counts as absent, so its answers are taken from the waves again."""
    answered = dict(outcomes)
    for path in sorted(folder.glob(f"{questions}-*.npz")):
        for key, (stamp, masses, series, warnings, momenta) in (read_archive(path) or {}).items():
            if key in outcomes and stamp == _stamp(outcomes[key]):
                notices, answers = map(Notice.read, warnings), [Answer(*entry) for entry in momenta]
                observed = Observed(masses, series, tuple(notices), answers)
                answered[key] = replace(outcomes[key], observed=observed)
    return answered


def _stamp(outcome: Outcome) -> list[Any]:
    """It tells apart two outcomes of one row, which was solved twice."""
    return [outcome.status_text, outcome.numbers.get("bound"), outcome.assured]


def with_answers_from_tables(path: Path, description: Description, outcomes: Outcomes) -> Outcomes:
    """For rows without a file of answers, as up to format 3. `path` holds their series, if any."""
    lacking = {key: outcome for key, outcome in outcomes.items() if outcome.observed is None}
    if not lacking:
        return outcomes
    series, version = read_archive(path, lambda *both: both) or (dict[str, Any](), 0)
    rows, warnings = list(lacking.values()), series.get("warnings", {})
    found = [
        Observed(
            masses, series.get(key, {}), tuple(map(Notice.read, warnings.get(key, ()))), momenta
        )
        for key, masses, momenta in zip(
            lacking,
            region_masses(rows, description),
            momentum_masses(rows, description),
            strict=True,
        )
    ]
    # A rerun of format 3 mixed up the populations of rows whose polynomials differ in degree.
    is_doubted = version == 3 and re.search("hermite|laguerre", str(description.problem))
    if is_doubted and description.surfaces and (problem := description.rebuilt_problem()):
        found = [
            old._replace(series={**old.series, **new.series})
            for old, new in zip(found, observe(problem, rows, description, {}, {}), strict=True)
        ]
    pairs = zip(lacking.items(), found, strict=True)
    return outcomes | {key: replace(row, observed=observed) for (key, row), observed in pairs}
