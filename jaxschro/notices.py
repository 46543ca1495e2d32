"""The warnings that a result can carry. `docs/assured.md` explains each code."""

from collections.abc import Iterable
from enum import StrEnum
from itertools import chain
from typing import Any, NamedTuple


class Code(StrEnum):
    """Each value is the word that starts the warning's text."""

    UNSEEN = "unseen"
    UNRESOLVED = "unresolved"
    ABSORBER = "absorber"
    BAR = "bar"
    DEFAULT = "default"
    DEGENERATE = "degenerate"
    EULER = "euler"
    HEURISTIC = "heuristic"
    ORDER = "order"
    OVERLAP = "overlap"
    RAYS = "rays"
    REFERENCE = "reference"
    RING = "ring"
    SPARSE = "sparse"
    TABLE = "table"
    TOLERANCE = "tolerance"
    TOL_SPACE = "tol-space"
    UNABSORBED = "unabsorbed"
    VACUOUS = "vacuous"
    WALL_DATA = "wall-data"
    WALLS = "walls"
    WINDOW = "window"

    @property
    def withdraws_assurance(self) -> bool:
        return self in (Code.UNSEEN, Code.UNRESOLVED)


class Notice(NamedTuple):
    """A warning, which users read as `code: explanation`."""

    code: Code
    explanation: str

    @classmethod
    def read(cls, text: str) -> "Notice":
        """The reverse of `str`."""
        code, _, explanation = text.partition(": ")
        return cls(Code(code), explanation)

    def __str__(self) -> str:
        return f"{self.code}: {self.explanation}"


Concerns = Iterable[tuple[Iterable[Any], Notice]]  # warnings, each with the places of its rows


def by_row(count: int, *concerns: Concerns) -> list[tuple[Notice, ...]]:
    """The warnings of each of so many rows, in their order and each once."""
    warnings: list[tuple[Notice, ...]] = [()] * count
    for places, notice in chain(*concerns):
        for place in places:
            if notice not in warnings[place]:
                warnings[place] += (notice,)
    return warnings
