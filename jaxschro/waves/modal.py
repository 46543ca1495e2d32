"""Saved waves as amplitudes of modes, which many rows share."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

from jaxschro.backend.arrays import real_times
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Places, Rows
from jaxschro.space.ends import onto_domain
from jaxschro.space.splines import containing_cells
from jaxschro.space.wave import Wave
from jaxschro.waves.bundle import Bundle, ModalBundle
from jaxschro.waves.bundled import BundledWaves
from jaxschro.waves.interface import EVERY, Populations
from jaxschro.waves.populations import SavedSplines, populations_of

_MODES_PER_WAVE = 4  # with more, sampling each wave costs less than a matrix in the modes


@dataclass(frozen=True, eq=False)
class ModeShapes:
    """A process keeps one copy of them, however many blocks bring them from other processes."""

    splines: Wave  # in the fixed frame, with a real column for each mode

    @cached_property
    def digest(self) -> str:
        """Equal for equal modes, wherever they were made."""
        modes = self.splines
        content = hashlib.sha256(repr((modes.coefficients.shape, bool(modes.periodic))).encode())
        for array in (modes.nodes, modes.coefficients):
            content.update(np.ascontiguousarray(array, float).data)
        return content.hexdigest()[:24]

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.splines,)


_known: WeakValueDictionary[str, ModeShapes] = WeakValueDictionary()


def _received(splines: Wave) -> ModeShapes:
    shapes = ModeShapes(splines)
    return _known.setdefault(shapes.digest, shapes)


@dataclass(frozen=True, eq=False)
class ModalWaves(BundledWaves):
    shapes: ModeShapes
    amplitudes: np.ndarray  # (modes, rows, times)
    owners: np.ndarray | None = None  # for coupled surfaces, the one that each mode lives on

    @property
    def surfaces(self) -> int:
        return 0 if self.owners is None else int(self.owners.max()) + 1

    @property
    def wave_size(self) -> int:
        return len(self.amplitudes)

    def part(self, rows: Places = EVERY, times: Places = EVERY) -> Self:
        amplitudes = self.amplitudes[:, :, times][:, rows]
        return replace(self, times=self.times[:, times][rows], amplitudes=amplitudes)

    def on_surface(self, surface: int) -> Self:
        if self.owners is None:
            return self
        is_there, modes = self.owners == surface, self.shapes.splines
        shapes = ModeShapes(replace(modes, coefficients=modes.coefficients[:, is_there]))
        return replace(self, shapes=shapes, amplitudes=self.amplitudes[is_there], owners=None)

    def wave(self, row: int, time: int) -> Wave:
        amplitudes, modes = self.amplitudes[:, row, time, None], self.shapes.splines
        if self.owners is not None:
            amplitudes = amplitudes * (self.owners[:, None] == np.arange(self.surfaces))
        columns = np.asarray(real_times(modes.coefficients, amplitudes))
        return replace(modes, coefficients=columns if self.surfaces else columns[:, 0])

    def sampled(self, places: Sequence[np.ndarray]) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        (x,), modes = places, self.shapes.splines
        degree, x = modes.degree, onto_domain(x, modes.nodes, modes.periodic)
        cells = containing_cells(modes.nodes, x)
        tables = modes.tables(cells, (x - modes.nodes[cells])[:, None], derivatives=1)
        of_modes = (
            np.asarray(sum(table[:, j] * modes.coefficients[cells + j] for j in range(degree + 1)))
            for table in tables
        )
        values, slopes = (
            np.asarray(real_times(samples, self.columns)).T.reshape(*self.times.shape, -1)
            for samples in of_modes
        )
        return values, [slopes]

    def bundles(self) -> Iterator[tuple[int, Bundle]]:
        modes, columns = self.shapes.splines, self.columns
        if columns.shape[1] * _MODES_PER_WAVE >= len(columns):
            yield self.times.shape[1], ModalBundle(modes, columns)
        else:
            splines = np.asarray(real_times(modes.coefficients, columns))
            yield self.times.shape[1], Bundle(replace(modes, coefficients=splines))

    def populations(self, problem: Problem, rows: Rows, bounds: np.ndarray) -> Populations:
        parts = [self.on_surface(surface) for surface in range(self.surfaces)]
        columns = [(part.shapes.splines.coefficients, part.columns) for part in parts]

        def splines_of(numbers: np.ndarray) -> np.ndarray:
            return np.array([real_times(modes, every[:, numbers]) for modes, every in columns])

        masses = (abs(self.amplitudes) ** 2).sum(axis=0)
        saved = SavedSplines(self.shapes.splines, splines_of, self.times, masses)
        return populations_of(problem, rows, saved, bounds)

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        cuts = self.shapes.splines.places
        middles = (cuts[1:] + cuts[:-1]) / 2
        sizes = ModalBundle(self.shapes.splines, self.columns).size(middles)
        return middles, np.diff(cuts) * sizes**2

    @property
    def columns(self) -> np.ndarray:
        return self.amplitudes.reshape(len(self.amplitudes), -1)

    def as_data(self, keep: Callable[[Any], str]) -> dict[str, Any]:
        return vars(self) | {"kind": "modes", "shapes": keep(self.shapes)}

    @classmethod
    def from_data(cls, data: Mapping[str, Any], fetch: Callable[[str], Any]) -> Self:
        return cls(data["times"], fetch(data["shapes"]), data["amplitudes"], data["owners"])
