"""The rows of a sweep or of a batch, with an axis of rows. A single row is a batch of one."""

import hashlib
import json
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxschro.problem.box import alphas_of
from jaxschro.problem.configuration import Configuration

Places = np.ndarray | Sequence[int] | slice  # along an axis of rows, or of saved times
SAMPLES_AT_ONCE = 1_000_000  # in a tile of rows, so that its arrays take tens of MB at most


@dataclass(frozen=True, eq=False)
class Rows:
    """Most rows of a large sweep differ only in their values, so they share their settings."""

    settings: Sequence[Configuration]  # their `values` are not those of any particular row
    kinds: np.ndarray  # for each row, the place of its settings
    values: Mapping[str, np.ndarray]  # as in `Configuration`, but each is a column
    keys: np.ndarray  # texts. Rows with the same key have the same result.

    @classmethod
    def of(cls, row: Configuration, key: str = "") -> "Rows":
        values = {name: np.array([value]) for name, value in row.values.items()}
        return cls([row], np.zeros(1, int), values, np.array([key], object))

    def __len__(self) -> int:
        return self.kinds.size

    def __getitem__(self, place: Any) -> Configuration:
        values = {name: column.item(place) for name, column in self.values.items()}
        return replace(self.settings[self.kinds[place]], values=values)

    def __iter__(self) -> Iterator[Configuration]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def first(self) -> Configuration:
        return self[0]

    def take(self, places: Places) -> "Rows":
        used, kinds = np.unique(self.kinds[places], return_inverse=True)
        settings = [self.settings[kind] for kind in used]
        return Rows(settings, kinds, self.values_at(places), self.keys[places])

    def values_at(self, places: Places) -> dict[str, np.ndarray]:
        return {name: column[places] for name, column in self.values.items()}

    def is_among(self, keys: Collection[str]) -> np.ndarray:
        return np.array([key in keys for key in self.keys], bool)

    def distinct(self) -> "Rows":
        """The first row with each key."""
        return self.take(np.unique(numbered(self.keys), return_index=True)[1])

    def setting(self, read: Callable[[Configuration], Any]) -> np.ndarray:
        """A column of something that does not depend on the rows' `values`."""
        return np.array([read(settings) for settings in self.settings])[self.kinds]

    def labels(
        self, names: Iterable[str], read: Callable[[Configuration], Hashable] = lambda row: None
    ) -> np.ndarray:
        """Equal for rows that agree in these values, and in what is `read` from their settings."""
        of_settings = numbered(map(read, self.settings))[self.kinds]
        columns = of_settings, *(self.values[name] for name in names)
        return numbered(zip(*(column.tolist() for column in columns), strict=True))

    def each(self, compute: Callable[[Configuration], Any], labels: np.ndarray) -> np.ndarray:
        """A column of something that is equal for rows with equal `labels`."""
        _, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
        return np.array([compute(self[first]) for first in firsts])[which]

    def swept(self, names: Iterable[str]) -> set[str]:
        """Those of these values in which the rows differ."""
        return {name for name in names if (self.values[name] != self.values[name][0]).any()}

    @cached_property
    def final_times(self) -> np.ndarray:
        return self.setting(lambda row: row.final_time)

    @cached_property
    def work(self) -> np.ndarray:
        return self.setting(lambda row: float(row.work))

    @property
    def hbar(self) -> np.ndarray:
        """For each row, the number that plays the part of ħ."""
        name = "hbar" if self.settings[0].has_units else "eps"
        return self.values.get(name, np.ones(len(self)))

    @property
    def alphas(self) -> np.ndarray:
        """The α of each axis and each row, as `(axes, rows)`."""
        return alphas_of(self.values, len(self.settings[0].spans))

    def keyed(self, fingerprint: str, length: int) -> "Rows":
        """A key is a hash of the JSON of the problem's `fingerprint` and the row's identity.

        The values stand last in that text, so all that comes before is hashed once.
        """
        openings = []
        for settings in self.settings:
            text = json.dumps([fingerprint, settings.identity() | {"values": None}], sort_keys=True)
            openings.append(hashlib.sha256(text.removesuffix("null}]").encode()))
        names, keys = sorted(self.values.keys() - {"final_time"}), np.empty(len(self), object)
        ending = "{" + ", ".join(f"{json.dumps(name)}: %s" for name in names) + "}}]"
        texts = zip(*(_as_json(self.values[name]) for name in names), strict=True)
        for place, (kind, values) in enumerate(zip(self.kinds.tolist(), texts, strict=True)):
            content = openings[kind].copy()
            content.update((ending % values).encode())
            keys[place] = content.hexdigest()[:length]
        return replace(self, keys=keys)


def _as_json(column: np.ndarray) -> list[str]:
    entries = [array.identity for array in column] if column.dtype == object else column.tolist()
    return json.dumps(entries)[1:-1].split(", ")


def numbered(labels: Iterable[Any]) -> np.ndarray:
    """Each label's number. They count from 0 in the order in which they first occur."""
    labels = list(labels)
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return np.array([numbers[label] for label in labels], int)


def groups(*labels: np.ndarray) -> list[np.ndarray]:
    """The places that agree in all of these labels, in the order in which they first occur."""
    numbers = numbered(zip(*(column.tolist() for column in labels), strict=True))
    order = np.argsort(numbers, kind="stable")
    ends = np.cumsum(np.bincount(numbers)).tolist()
    return [order[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def in_tiles(places: np.ndarray, size: int) -> list[np.ndarray]:
    """Splits the places into the fewest parts of at most this size, all nearly equal."""
    return np.array_split(places, math.ceil(places.size / max(1, size))) if places.size else []
