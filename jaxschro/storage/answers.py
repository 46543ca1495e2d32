"""The stored answers of rows. They have files of their own, since a rerun may ask for others."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxschro.analysis.observables import observe
from jaxschro.analysis.regions import region_masses
from jaxschro.notices import Notice
from jaxschro.results.block import Block
from jaxschro.results.description import Description
from jaxschro.results.observed import Observed
from jaxschro.storage.archive import digest, read_archive, read_versioned, storing, write_archive
from jaxschro.storage.blocks import warnings_from


def write_answers(folder: Path, questions: str, blocks: Sequence[Block]) -> None:
    """Stores the blocks' answers in one file, under the digest of the `questions`."""
    entries = [
        {"keys": block.keys, "status": block.status_text, "bounds": _bounds(block)}
        | block.observed._asdict()
        for block in blocks
        if block.observed is not None
    ]
    if entries:
        with storing(folder):
            folder.mkdir(exist_ok=True)
        name = digest([[entry["keys"], entry["status"]] for entry in entries])
        write_archive(folder / f"{questions}-{name}.npz", entries)


class StoredAnswers:
    """A damaged file counts as absent, so its answers are taken from the waves again."""

    def __init__(self, folder: Path, questions: str | None) -> None:
        paths = sorted(folder.glob(f"{questions}-*.npz"))
        contents = (content for content in map(read_archive, paths) if isinstance(content, list))
        self._entries = [entry for content in contents for entry in content]
        self._holding: dict[str, tuple[int, ...]] = defaultdict(tuple)  # entries, by a row's key
        for number, entry in enumerate(self._entries):
            entry["places"] = {key: place for place, key in enumerate(entry["keys"])}
            entry["warnings"] = warnings_from(entry["warnings"])
            for key in entry["keys"]:
                self._holding[key] += (number,)

    def added_to(self, block: Block) -> Iterator[Block]:
        """The block with its answers, in parts if its rows were answered apart or not all.

        A row may have been solved twice, so its status and its bound must agree too.
        """
        is_left = np.ones(len(block.rows), bool)
        for number in sorted({number for key in block.keys for number in self._holding[key]}):
            entry = self._entries[number]
            if entry["status"] != block.status_text:
                continue
            places = np.array([entry["places"].get(key, -1) for key in block.keys])
            fits = is_left & (places >= 0) & (entry["bounds"][places] == _bounds(block))
            for part in block.where(fits):
                observed = Observed(*(entry[name] for name in Observed._fields))
                yield replace(part, observed=observed.take(places[fits]))
                is_left &= ~fits
        yield from block.where(is_left)


def _bounds(block: Block) -> np.ndarray:
    return np.broadcast_to(block.numbers.get("bound", 0.0), len(block.rows))


def with_answers_from_tables(
    path: Path, description: Description, blocks: Sequence[Block]
) -> list[Block]:
    """Up to format 3, a block is one row, and only the file at `path` holds any series."""
    stored, version = read_versioned(path) or ({}, 0)
    # A rerun of format 3 mixed up the populations of rows whose polynomials differ in degree.
    is_doubted = version == 3 and re.search("hermite|laguerre", str(description.problem))
    problem = description.rebuilt_problem() if is_doubted and description.surfaces else None

    def answered(block: Block) -> Block:
        key = block.keys[0]
        series = {name: array[None] for name, array in stored.get(key, {}).items()}
        if problem:
            series |= observe(problem, block, description, {}, {}).series
        warnings = tuple(map(Notice.read, stored.get("warnings", {}).get(key, ())))
        observed = Observed(region_masses(block, description), series, [warnings])
        return replace(block, observed=observed)

    return [answered(block) if len(block.rows) == 1 else block for block in blocks]
