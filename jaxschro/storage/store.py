"""A folder of results: its record, its finished batches and its tables."""

import itertools
import json
import platform
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxschro import __version__
from jaxschro.errors import InputError
from jaxschro.problem.problem import Problem
from jaxschro.report.formats import as_csv, series_as_csv
from jaxschro.results.description import Description
from jaxschro.results.outcome import Outcome, Outcomes
from jaxschro.results.results import Results
from jaxschro.results.solution import Solution
from jaxschro.results.spectra import Spectrum
from jaxschro.results.status import Status
from jaxschro.storage.answers import with_answers_from_tables, with_stored_answers, write_answers
from jaxschro.storage.archive import (
    DIGEST_LENGTH,
    FORMAT_VERSION,
    PARTIAL_SUFFIX,
    check_version,
    digest,
    read_archive,
    replacing,
    storing,
    write_archive,
)
from jaxschro.storage.bases import Bases, MissingBasis
from jaxschro.storage.lock import locked
from jaxschro.storage.outcomes import outcome_data, outcome_from
from jaxschro.storage.reuse import is_reusable, lacked_a_resource

RECORD, OBSERVED = "record.json", "observables.npz"
FIGURES = (
    *("convergence.png", "sensitivity.png", "cost.png", "bound-map.png", "maps.png", "sweep.png"),
    *("history.png", "effort.png", "mesh.png", "snapshots.png", "observables.png"),
    *("density-map.png", "density.gif", "expectations.png", "populations.png", "surfaces.png"),
    *("momenta.png", "spectra.png"),
)
_TABLES = (
    *("results.csv", "results.md", "results.tex", "eps-powers.csv"),
    *("fields.npz", "observables.csv", "spectra.csv", OBSERVED),
)
_OUTPUTS = (*_TABLES, *FIGURES)
_QUICK_LINES = 5000  # of rows and saved times, whose files take about a third of a second


@dataclass
class Store:
    folder: Path
    description: Description
    fingerprint: str  # of the problem
    keys: list[str]  # of the rows
    questions: str  # identifies what is asked of the rows' waves
    hardware: str
    memory: float  # the budget of this run, in bytes
    is_resumed: bool = False  # the last run in this folder had the same rows

    def __post_init__(self) -> None:
        self.batches, self.checkpoints = self.folder / "batches", self.folder / "checkpoints"
        self.answers, self.bases = self.folder / "answers", Bases(self.folder / "bases")

    @contextmanager
    def opened(self, say: Callable[[str], None]) -> Iterator[None]:
        """Hold the folder for this run alone, and record the study in it."""
        with locked(self.folder, say):
            with storing(self.folder):
                for folder in (self.batches, self.checkpoints):
                    folder.mkdir(exist_ok=True)
                for place in ("", "batches/", "answers/", "bases/", "checkpoints/"):
                    for draft in self.folder.glob(f"{place}.*{PARTIAL_SUFFIX}"):
                        draft.unlink(missing_ok=True)
                self.is_resumed = (_read_record(self.folder) or {}).get("rows") == self.keys
                self._set_aside_other_results(say)
                self._write_record()
            yield

    def finished(self, problem: Problem) -> Outcomes:
        """The stored rows that need not be solved again."""
        stored = _read_batches(self.batches, self.bases, self.fingerprint, set(self.keys))
        reused = {
            key: outcome
            for key, (outcome, version, memory) in stored.items()
            if not lacked_a_resource(outcome, has_more_memory=self.memory > memory)
            and is_reusable(problem, outcome, version)
        }
        return with_stored_answers(self.answers, self.questions, reused)

    def add(self, outcomes: Outcomes) -> None:
        """The answers go first, so that no row is ever stored without them."""
        self.add_answers(outcomes)
        rows = {
            key: outcome_data(outcome, self.bases) | {"memory": self.memory}
            for key, outcome in outcomes.items()
        }
        write_archive(self.batches / f"{self.fingerprint}-{digest(sorted(outcomes))}.npz", rows)

    def add_answers(self, outcomes: Outcomes) -> None:
        write_answers(self.answers, self.questions, outcomes)

    def checkpointed(self) -> set[str]:
        """The keys of the rows that have checkpoints, of their own or of their further runs."""
        return {path.name[:DIGEST_LENGTH] for path in self.checkpoints.glob("*.npz")}

    def write_tables(self, results: Results, *, is_interrupted: bool = False) -> None:
        """After an interruption, the files that would take long are left to the next run."""
        outcomes = [outcome for outcome in results.outcomes if outcome]
        self._write_record([outcome.backend if outcome else None for outcome in results.outcomes])
        self._write_text("results.csv", results.table("csv"))
        lines = len(results) + sum(len(outcome.waves) for outcome in outcomes)
        if is_interrupted and lines * (1 + (self.description.points or 0) / 100) > _QUICK_LINES:
            with storing(self.folder):
                for name in {*_TABLES} - {"results.csv"}:
                    (self.folder / name).unlink(missing_ok=True)  # it would show an earlier run
            return
        self._write_text("results.md", results.table("markdown"))
        self._write_text("results.tex", results.table("latex"))
        if powers := results.eps_powers:
            self._write_text("eps-powers.csv", as_csv(list(powers[0]), powers))
        if any(series := [solution.observables if solution else {} for solution in results]):
            swept = [{name: row[name] for name in results.swept} for row in results.rows]
            self._write_text("observables.csv", series_as_csv(series, swept))
            if self.description.spectra:
                spectra = [_spectra_of(solution, self.description.spectra) for solution in results]
                self._write_text("spectra.csv", series_as_csv(spectra, swept))
            rows = zip(self.keys, results, strict=True)
            warnings = {key: solution.warnings for key, solution in rows if solution}
            content: dict[str, Any] = dict(zip(self.keys, series, strict=True))
            write_archive(self.folder / OBSERVED, content | {"warnings": warnings})
        if self.description.points and any(results):
            arrays: dict[str, Any] = results.fields() | {"format": FORMAT_VERSION}
            with replacing(self.folder / "fields.npz") as file:
                np.savez(file, **arrays)

    def _write_text(self, name: str, text: str) -> None:
        """Excel takes a CSV file for UTF-8 only if it starts with a mark, which ASCII needs not."""
        is_marked = name.endswith(".csv") and not text.partition("\n")[0].isascii()
        with replacing(self.folder / name) as file:
            file.write(text.encode("utf-8-sig" if is_marked else "utf-8"))

    def _set_aside_other_results(self, say: Callable[[str], None]) -> None:
        """Outputs with anything that this study would not write again are kept."""
        # The record goes last, so that a run killed here finds it and finishes the move.
        present = [
            self.folder / name for name in (*_OUTPUTS, RECORD) if (self.folder / name).exists()
        ]
        record, description = _read_record(self.folder), self.description
        if not present or (
            record is not None
            and set(record["rows"]) <= set(self.keys)
            and record["study"]["points"] in (None, description.points)
            and all(
                (record["study"]["settings"].get(key) or {}).items()
                <= (description.settings.get(key) or {}).items()
                for key in ("observables", "overlaps", "momentum_regions")
            )
            and set(record["study"].get("spectra", ())) <= set(description.spectra)
        ):
            return
        places = (self.folder / "previous" / str(number) for number in itertools.count(1))
        place = next(
            place
            for place in places
            if not (place / RECORD).exists()
            and not any((place / path.name).exists() for path in present)
        )
        place.mkdir(parents=True, exist_ok=True)
        for path in present:
            path.rename(place / path.name)
        say(f"{self.folder} held the results of a different study; they are now in {place}.")

    def _write_record(self, solvers: Sequence[str | None] = ()) -> None:
        from importlib.metadata import version

        libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
        record = {
            "format": FORMAT_VERSION,
            "versions": {"jaxschro": __version__, "python": platform.python_version(), **libraries},
            "device": self.hardware,
            "solvers": list(solvers),
            "study": asdict(self.description),
            "fingerprint": self.fingerprint,
            "questions": self.questions,
            "rows": self.keys,
        }
        with replacing(self.folder / RECORD) as file:
            file.write(json.dumps(record, indent=1).encode())


def load(folder: str | Path) -> Results:
    """The `Results` that a run stored in a folder. Rows that it did not reach are None."""
    folder = Path(folder)
    if (record := _read_record(folder)) is None:
        raise InputError(f"{folder} holds no readable {RECORD}; give a folder that a run wrote.")
    # Results that were set aside share the batches and bases of the folder that they came from.
    home = folder if (folder / "batches").is_dir() else folder.resolve().parent.parent
    bases = Bases(home / "bases")
    stored = _read_batches(home / "batches", bases, record["fingerprint"], set(record["rows"]))
    description, outcomes = Description(**record["study"]), {key: stored[key][0] for key in stored}
    outcomes = with_stored_answers(home / "answers", record.get("questions"), outcomes)
    if "questions" not in record:  # Otherwise the tables may be those of an earlier run.
        outcomes = with_answers_from_tables(folder / OBSERVED, description, outcomes)
    return Results(description, [outcomes.get(key) for key in record["rows"]])


def _spectra_of(solution: Solution | None, names: Sequence[str]) -> dict[str, np.ndarray]:
    """One after the other, since each has its own frequencies."""
    if solution is None or solution.outcome.status != Status.OK:
        return {}
    spectra = [solution.spectrum(name) for name in names]
    columns = dict(
        zip(Spectrum._fields, map(np.concatenate, zip(*spectra, strict=True)), strict=True)
    )
    amplitude = columns.pop("amplitude")
    labels = np.repeat(names, [spectrum.energy.size for spectrum in spectra])
    parts = {"amplitude_real": amplitude.real, "amplitude_imag": amplitude.imag}
    return {"spectrum": labels, **columns, **parts}


def _read_record(folder: Path) -> dict[str, Any] | None:
    try:
        record = json.loads((folder / RECORD).read_bytes())
        format_version = int(record["format"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    check_version(folder / RECORD, format_version)
    return record if {"study", "fingerprint", "rows"} <= record.keys() else None


class _Stored(NamedTuple):
    outcome: Outcome
    version: int  # of its file's format
    memory: float  # the budget of its run, or 0 if that is not known

    @property
    def rank(self) -> tuple[bool, int, float]:
        """A row is stored twice if it was tried again, or if an earlier one was not trusted."""
        return not self.outcome.status.is_transient, self.version, self.memory


def _read_batches(
    folder: Path, bases: Bases, fingerprint: str, keys: Collection[str]
) -> dict[str, _Stored]:
    """A damaged file counts as absent, so its rows are computed again."""
    best: dict[str, _Stored] = {}
    for path in sorted(folder.glob(f"{fingerprint}-*.npz")):
        rows, version = read_archive(path, lambda *both: both) or ({}, 0)
        for key in filter(keys.__contains__, rows):
            try:
                stored = _Stored(
                    outcome_from(rows[key], bases), version, rows[key].get("memory", 0)
                )
            except MissingBasis:
                continue
            if key not in best or stored.rank > best[key].rank:
                best[key] = stored
    return best
