"""A potential given by its values at some points."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxschro.errors import InputError
from jaxschro.formulas.files.columns import read_columns
from jaxschro.formulas.tables import PastEnds, Pieces
from jaxschro.formulas.tree import Node, apply

_STRAY_READS: ContextVar[list[Node] | None] = ContextVar("stray reads", default=None)


class Tabulated:
    """Interpolates `values` at `x`, `"linear"` or `"cubic"`. A repeated `x` marks a jump.

    `outside` says what lies past its ends: `"hold"` for the value at the nearer end, or `"zero"`.
    Unset, it holds, but a run that reads it there is not assured. An initial value that is given
    as a table is zero there, unless it says `"hold"`.
    """

    def __init__(
        self,
        x: ArrayLike,
        values: ArrayLike,
        interpolation: str = "linear",
        outside: str | None = None,
    ) -> None:
        if outside not in (None, "hold", "zero"):
            raise InputError(f'outside must be "hold" or "zero", not {outside!r}.')
        if interpolation not in ("linear", "cubic"):
            raise InputError(f'interpolation must be "linear" or "cubic", not {interpolation!r}.')
        self.interpolation, self.outside = interpolation, outside
        self.x, self.values = _checked(x, values)
        repeated = np.flatnonzero(np.diff(self.x) == 0) + 1
        self.jumps = tuple(self.x[repeated].tolist())
        if (np.diff([0, *repeated, self.x.size]) < 2).any():
            raise InputError("an x may stand twice, for a jump, but not thrice or at an end.")

    @classmethod
    def read(
        cls,
        file: str | Path,
        interpolation: str = "linear",
        decimal: str | None = None,
        columns: Sequence[int | str] | None = None,
        outside: str | None = None,
    ) -> "Tabulated":
        """Reads a text file. `decimal` settles its decimal mark.

        `columns` are two headings, or two numbers that count from 1.
        """
        if decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
        return cls(*read_columns(Path(file), decimal, columns), interpolation, outside)

    def __call__(self, x: Any) -> Any:
        """Interpolates, also inside a function that is traced."""
        pieces = self.pieces()
        if hasattr(x, "aval"):
            from jaxschro.formulas.tracing.table_primitive import interpolate

            return interpolate(x, pieces)
        x = np.asarray(x, float)
        if (reads := _STRAY_READS.get()) is not None and not pieces.covers(x):
            reads += [apply("table", end, detail=pieces) for end in (np.nanmin(x), np.nanmax(x))]
        return pieces.evaluate(np, x)

    def pieces(self) -> Pieces:
        past_ends = PastEnds.MEANT if self.outside else PastEnds.UNKNOWN
        cubic = self.interpolation == "cubic"
        pieces = Pieces(self.x, self.values, cubic=cubic, past_ends=past_ends)
        pieces.identity += self._suffix
        return pieces.zero_outside() if self.outside == "zero" else pieces

    def identity(self) -> str:
        content = self.x.tobytes() + self.values.tobytes()
        return f"{self.interpolation} table {hashlib.sha256(content).hexdigest()}{self._suffix}"

    @property
    def _suffix(self) -> str:
        return f" outside {self.outside}" if self.outside else ""


@contextmanager
def stray_reads() -> Iterator[list[Node]]:
    """Collects the reads past a table's ends at plain numbers, which no trace shows."""
    reads: list[Node] = []
    token = _STRAY_READS.set(reads)
    try:
        yield reads
    finally:
        _STRAY_READS.reset(token)


def _checked(x: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    try:
        table = np.array([x, values]).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError("a table needs two lists of real numbers, of equal length.") from None
    if table.ndim != 2 or table.shape[1] < 2 or not np.isfinite(table).all():
        raise InputError("a table needs at least two points, all finite.")
    if table[0, 0] > table[0, -1]:
        table = table[:, ::-1]
    if (falls := np.flatnonzero(np.diff(table[0]) < 0)).size:
        first, second = table[0, falls[0] : falls[0] + 2]
        raise InputError(f"the table's x must be in order, but {second:g} stands beside {first:g}.")
    return table[0].copy(), table[1].copy()
