"""A row's saved waves as amplitudes of modes, which many rows share."""

import hashlib
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxschro.backend.arrays import real_times
from jaxschro.space.ends import onto_domain
from jaxschro.space.splines import containing_cells, spline_tables
from jaxschro.space.wave import Wave


@dataclass(frozen=True, eq=False)
class ModalWaves(Mapping[float, Wave]):
    """Keyed by saved time. A wave is made only when it is asked for.

    On coupled surfaces, a wave has a column for each.
    """

    modes: Wave  # in the fixed frame, with a real column for each mode; rows share this very object
    times: tuple[float, ...]  # ascending
    amplitudes: np.ndarray  # (modes, times)
    owners: np.ndarray | None = None  # for coupled surfaces, the one that each mode lives on

    @property
    def surfaces(self) -> int:
        """Zero unless the surfaces are coupled."""
        return 0 if self.owners is None else int(self.owners.max()) + 1

    def __getitem__(self, t: float) -> Wave:
        if t not in self:
            raise KeyError(t)
        amplitudes = self.amplitudes[:, self.column_of(t), None]
        if self.owners is not None:
            amplitudes = amplitudes * (self.owners[:, None] == np.arange(self.surfaces))
        columns = np.asarray(real_times(self.modes.coefficients, amplitudes))
        return replace(self.modes, coefficients=columns if self.surfaces else columns[:, 0])

    def __contains__(self, t: Any) -> bool:
        column = self.column_of(t)
        return column < len(self.times) and self.times[column] == t

    def __iter__(self) -> Iterator[float]:
        return iter(self.times)

    def __len__(self) -> int:
        return len(self.times)

    def column_of(self, t: float) -> int:
        """Where the amplitudes of a saved time stand."""
        return bisect_left(self.times, t)


def sampled(modes: Wave, x: np.ndarray) -> np.ndarray:
    """A column for each mode: its values at these places of the domain, and then its slopes."""
    nodes, degree = modes.nodes, modes.degree
    x = onto_domain(x, nodes, modes.periodic)
    cells = containing_cells(nodes, x)
    tables = spline_tables(nodes, degree, cells, (x - nodes[cells])[:, None], 1, modes.periodic)
    return np.concatenate(
        [
            sum(table[:, j] * modes.coefficients[cells + j] for j in range(degree + 1))
            for table in tables
        ]
    )


def digest_of(modes: Wave) -> str:
    """Equal for equal modes, wherever they were made."""
    content = hashlib.sha256(repr((modes.coefficients.shape, bool(modes.periodic))).encode())
    for array in (modes.nodes, modes.coefficients):
        content.update(np.ascontiguousarray(array, float).data)
    return content.hexdigest()[:24]
