"""A folder of results: its record, its finished batches and its tables."""

import itertools
import json
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxschro import __version__
from jaxschro.analysis.questions import Questions
from jaxschro.errors import InputError
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows
from jaxschro.report.formats import as_csv, series_as_csv
from jaxschro.results.block import Block, keys_of
from jaxschro.results.description import Description
from jaxschro.results.observed import TimeSeries
from jaxschro.results.results import Results
from jaxschro.results.spectra import Spectrum, spectrum_of
from jaxschro.results.status import Status
from jaxschro.results.table import Table
from jaxschro.storage.answers import StoredAnswers, with_answers_from_tables, write_answers
from jaxschro.storage.archive import (
    FORMAT_VERSION,
    PARTIAL_SUFFIX,
    check_version,
    digest,
    read_versioned,
    replacing,
    storing,
    write_archive,
)
from jaxschro.storage.bases import Bases, MissingBasis
from jaxschro.storage.blocks import block_data, block_from, outcome_from
from jaxschro.storage.lock import locked
from jaxschro.storage.reuse import is_reusable, lacked_a_resource

RECORD, OBSERVED = "record.json", "observables.npz"
FIGURES = (
    *("convergence.png", "sensitivity.png", "cost.png", "bound-map.png", "maps.png", "sweep.png"),
    *("history.png", "effort.png", "mesh.png", "snapshots.png", "observables.png"),
    *("density-map.png", "density.gif", "expectations.png", "populations.png", "surfaces.png"),
    *("momenta.png", "spectra.png", "phase-space.png"),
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
    questions: Questions
    hardware: str
    memory: float  # the budget of this run, in bytes
    is_resumed: bool = False  # the last run in this folder had the same rows

    def __post_init__(self) -> None:
        self.batches, self.checkpoints = self.folder / "batches", self.folder / "checkpoints"
        self.asked, self.bases = digest(self.questions.identity), Bases(self.folder / "bases")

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

    def finished(self, problem: Problem, rows: Rows) -> list[Block]:
        """The stored rows that need not be solved again, with their answers if those are stored."""
        stored = _read_batches(self.folder, self.fingerprint, self.asked, rows.keys, self.bases)
        best = _best(found for found in stored if self.questions.can_be_answered(found.block))
        return [
            block
            for block, version, memory in best
            if not lacked_a_resource(block, has_more_memory=self.memory > memory)
            and is_reusable(problem, block, version)
        ]

    def add(self, blocks: Sequence[Block]) -> None:
        """The answers go first, so that no row is ever stored without them."""
        self.add_answers(blocks)
        content = [block_data(block, self.bases) | {"memory": self.memory} for block in blocks]
        name = digest([sorted(keys_of(blocks)), self.questions.waves])
        write_archive(self.batches / f"{self.fingerprint}-{name}.npz", content)

    def add_answers(self, blocks: Sequence[Block]) -> None:
        write_answers(self.folder / "answers", self.asked, blocks)

    def write_tables(self, results: Results, *, is_interrupted: bool = False) -> None:
        """After an interruption, the files that would take long are left to the next run."""
        table = results.contents
        self._write_record(table.gathered([block.backend for block in table.blocks]))
        self._write_text("results.csv", results.table("csv"))
        lines = len(results) + sum(block.times.size for block in table.blocks)
        points = np.prod(self.description.points or 0)
        if is_interrupted and lines * (1 + points / 100) > _QUICK_LINES:
            with storing(self.folder):
                for name in {*_TABLES} - {"results.csv"}:
                    (self.folder / name).unlink(missing_ok=True)  # it would show an earlier run
            return
        self._write_text("results.md", results.table("markdown"))
        self._write_text("results.tex", results.table("latex"))
        if powers := results.eps_powers:
            self._write_text("eps-powers.csv", as_csv(list(powers[0]), map(dict.values, powers)))
        if any(block.series for block in table.blocks):
            self._write_series(table)
        if self.description.points and table.blocks:
            arrays: dict[str, Any] = results.fields() | {"format": FORMAT_VERSION}
            with replacing(self.folder / "fields.npz") as file:
                np.savez(file, **arrays)

    def _write_series(self, table: Table) -> None:
        series: list[TimeSeries] = [{}] * table.size
        spectra: list[TimeSeries] = [{}] * table.size
        warnings, names = {}, self.description.spectra
        for block, members in zip(table.blocks, table.members(), strict=True):
            for index, place in zip(*members, strict=True):
                series[index] = {name: array[place] for name, array in block.series.items()}
                warnings[self.keys[index]] = block.warning_texts[place]
                if names and series[index] and block.status == Status.OK:
                    spectra[index] = _spectra_of(series[index], names, block.rows[place].hbar)
        swept = table.rows([name for axis in table.axes for name in axis]) or [{}]  # one row
        self._write_text("observables.csv", series_as_csv(series, swept))
        if names:
            self._write_text("spectra.csv", series_as_csv(spectra, swept))
        content: dict[str, Any] = dict(zip(self.keys, series, strict=True))
        write_archive(self.folder / OBSERVED, content | {"warnings": warnings})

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
        record = _read_record(self.folder)
        if not present or (record is not None and self._writes_all_of(record)):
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

    def _writes_all_of(self, record: Mapping[str, Any]) -> bool:
        """Whether this study's outputs hold everything that the recorded study's did."""
        earlier, now = record["study"], self.description
        return (
            set(record["rows"]) <= set(self.keys)
            and _fields_of(earlier) in (None, _fields_of(vars(now)))
            and all(
                (earlier["settings"].get(key) or {}).items()
                <= (now.settings.get(key) or {}).items()
                for key in ("observables", "overlaps", "momentum_regions")
            )
            and set(earlier.get("spectra", ())) <= set(now.spectra)
            and (now.classical or not earlier.get("classical"))
        )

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
            "questions": self.asked,
            "rows": self.keys,
        }
        with replacing(self.folder / RECORD) as file:
            file.write(json.dumps(record).encode())


def load(folder: str | Path) -> Results:
    """The `Results` that a run stored in a folder. Rows that it did not reach are None."""
    folder = Path(folder)
    if (record := _read_record(folder)) is None:
        raise InputError(f"{folder} holds no readable {RECORD}; give a folder that a run wrote.")
    # Results that were set aside share the batches and bases of the folder that they came from.
    home = folder if (folder / "batches").is_dir() else folder.resolve().parent.parent
    keys, description = record["rows"], Description(**record["study"])
    asked, bases = record.get("questions"), Bases(home / "bases")
    stored = _read_batches(home, record["fingerprint"], asked, keys, bases)
    blocks = [found.block for found in _best(stored)]
    if asked is None:  # Otherwise the tables may be those of an earlier run.
        blocks = with_answers_from_tables(folder / OBSERVED, description, blocks)
    return Results(Table(description, blocks, keys))


def _fields_of(study: Mapping[str, Any]) -> tuple[int, str] | None:
    """What decides the content of `fields.npz`, if the study has one."""
    return study["points"] and (study["points"], study["settings"].get("waves") or "all")


def _spectra_of(series: TimeSeries, names: Sequence[str], hbar: float) -> dict[str, np.ndarray]:
    """The columns of `spectra.csv`. Spectra differ in their frequencies, so each has its lines."""
    spectra = [spectrum_of(series, name, hbar) for name in names]
    columns = {
        field: np.concatenate([getattr(spectrum, field) for spectrum in spectra])
        for field in Spectrum._fields
    }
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
    block: Block
    version: int  # of its file's format
    memory: float  # the budget of its run, or 0 if that is not known

    @property
    def rank(self) -> tuple[float, ...]:
        """A row is stored twice if it was tried again, or if an earlier one did not serve."""
        block, version, memory = self
        is_ok, is_answered = block.status == Status.OK, block.observed is not None
        effort = 0 if is_ok else memory
        return not block.status.is_transient, version, is_ok, is_answered, effort, block.kept_times


def _read_batches(
    folder: Path, fingerprint: str, questions: str | None, keys: Iterable[str], bases: Bases
) -> Iterator[_Stored]:
    """The rows with these keys. A damaged file counts as absent, so its rows are solved again."""
    answers, wanted = StoredAnswers(folder / "answers", questions), set(keys)
    for path in sorted(folder.glob(f"batches/{fingerprint}-*.npz")):
        content, version = read_versioned(path) or ([], FORMAT_VERSION)
        is_block = isinstance(content, list)  # Up to format 3, it maps each key to its row.
        for entry in content:
            if wanted.isdisjoint(entry["keys"] if is_block else [entry]):
                continue
            with suppress(MissingBasis):
                if is_block:
                    block, memory = block_from(entry, bases), entry["memory"]
                else:
                    block, memory = Block.of(entry, outcome_from(content[entry], bases)), 0
                for part in answers.added_to(block.take(block.rows.is_among(wanted))):
                    yield _Stored(part, version, memory)


def _best(stored: Iterable[_Stored]) -> Iterator[_Stored]:
    """Each row once, in the block with the highest rank."""
    seen = set[str]()
    for found in sorted(stored, key=lambda found: found.rank, reverse=True):
        for block in found.block.where(~found.block.rows.is_among(seen)):
            seen.update(block.keys)
            yield found._replace(block=block)
