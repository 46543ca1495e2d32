"""The warnings that a result can carry. `docs/assured.md` explains each code."""

from enum import StrEnum
from typing import NamedTuple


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
