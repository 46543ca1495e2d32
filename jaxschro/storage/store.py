"""A folder of results: its record, its finished batches and its tables."""

import itertools
import json
import platform
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from jaxschro import __version__
from jaxschro.errors import InputError
from jaxschro.report.formats import as_csv
from jaxschro.results import answers as observed
from jaxschro.results.description import Description
from jaxschro.results.results import Results
from jaxschro.results.solution import Solution, solution_data, solution_from
from jaxschro.storage.archive import (
    FORMAT_VERSION,
    PARTIAL_SUFFIX,
    check_version,
    digest,
    read_archive,
    replacing,
    storing,
    write_archive,
)
from jaxschro.storage.lock import locked

RECORD, OBSERVED = "record.json", "observables.npz"
FIGURES = (
    *("convergence.png", "sensitivity.png", "bound-map.png", "sweep.png", "history.png"),
    *(
        "effort.png",
        "mesh.png",
        "snapshots.png",
        "observables.png",
        "density-map.png",
        "density.gif",
        "expectations.png",
        "cost.png",
    ),
)
_OUTPUTS = (
    "results.csv",
    "results.md",
    "results.tex",
    "eps-powers.csv",
    "fields.npz",
    "observables.csv",
    OBSERVED,
    *FIGURES,
)


class Store:
    def __init__(
        self, folder: Path, description: Description, fingerprint: str, keys: list[str]
    ) -> None:
        self.folder, self.description, self.fingerprint, self.keys = (
            folder,
            description,
            fingerprint,
            keys,
        )
        self.batches, self.checkpoints = folder / "batches", folder / "checkpoints"

    @contextmanager
    def opened(self, device: str, say: Callable[[str], None]) -> Iterator[None]:
        """Hold the folder for this run alone, and record the study in it."""
        with locked(self.folder, say):
            with storing(self.folder):
                for folder in (self.batches, self.checkpoints):
                    folder.mkdir(exist_ok=True)
                for folder in (self.folder, self.batches, self.checkpoints):
                    for draft in folder.glob(f".*{PARTIAL_SUFFIX}"):
                        draft.unlink(missing_ok=True)
                self._set_aside_other_results(say)
                self._device = device
                self._write_record()
            yield

    def finished(self) -> dict[str, Solution]:
        stored = _read_batches(self.batches, self.fingerprint, set(self.keys))
        return {key: it for key, it in stored.items() if not it._status.is_passing}

    def add(self, solutions: dict[str, Solution]) -> None:
        path = self.batches / f"{self.fingerprint}-{digest(sorted(solutions))}.npz"
        write_archive(path, {key: solution_data(it) for key, it in solutions.items()})

    def write_tables(self, results: Results) -> None:
        self._write_record([None if it is None else it._solver for it in results])
        texts = {"results.csv": "csv", "results.md": "markdown", "results.tex": "latex"}
        texts = {name: results.table(kind) for name, kind in texts.items()}
        if powers := results.eps_powers:
            texts["eps-powers.csv"] = as_csv(list(powers[0]), powers)
        if results.observables:
            swept = [{name: row[name] for name in results._swept} for row in results.rows]
            texts["observables.csv"] = observed.as_table(list(results), swept)
            write_archive(
                self.folder / OBSERVED,
                {key: it.observables for key, it in zip(self.keys, results, strict=True) if it},
            )
        for name, text in texts.items():
            with replacing(self.folder / name) as file:
                file.write(text.encode())
        if self.description.points and any(results):
            arrays: dict[str, Any] = results.fields() | {"format": FORMAT_VERSION}
            with replacing(self.folder / "fields.npz") as file:
                np.savez(file, **arrays)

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
                (record["study"]["settings"].get(it) or {}).items()
                <= (description.settings.get(it) or {}).items()
                for it in ("observables", "overlaps")
            )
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
            "device": self._device,
            "solvers": list(solvers),
            "study": asdict(self.description),
            "fingerprint": self.fingerprint,
            "rows": self.keys,
        }
        with replacing(self.folder / RECORD) as file:
            file.write(json.dumps(record, indent=1).encode())


def load(folder: str | Path) -> Results:
    """What a run stored, whether it finished or not."""
    folder = Path(folder)
    if (record := _read_record(folder)) is None:
        raise InputError(f"{folder} holds no readable {RECORD}; give a folder that a run wrote.")
    # Results that were set aside share the batches of the folder that they came from.
    home = folder if (folder / "batches").is_dir() else folder.resolve().parent.parent
    stored = _read_batches(home / "batches", record["fingerprint"], set(record["rows"]))
    for key, series in (read_archive(folder / OBSERVED) or {}).items():
        if key in stored:
            stored[key].observables = series
    return Results(Description(**record["study"]), [stored.get(key) for key in record["rows"]])


def _read_record(folder: Path) -> dict[str, Any] | None:
    try:
        record = json.loads((folder / RECORD).read_bytes())
        format_version = int(record["format"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    check_version(folder / RECORD, format_version)
    return record if {"study", "fingerprint", "rows"} <= record.keys() else None


def _rank(solution: Solution) -> tuple[bool, int]:
    """A row is stored twice if it was tried again, or if an earlier release's was not trusted."""
    return not solution._status.is_passing, solution._format


def _read_batches(folder: Path, fingerprint: str, keys: Collection[str]) -> dict[str, Solution]:
    """A damaged file counts as absent, so its rows are computed again."""
    solutions: dict[str, Solution] = {}
    for path in sorted(folder.glob(f"{fingerprint}-*.npz")):
        rows, version = read_archive(path, lambda *both: both) or ({}, 0)
        for key, data in rows.items():
            if key in keys:
                solution = solution_from(data, version)
                if key not in solutions or _rank(solution) > _rank(solutions[key]):
                    solutions[key] = solution
    return solutions
