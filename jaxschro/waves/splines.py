"""Saved waves as splines. Their mesh and their frame may change from one time to the next."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Self

import numpy as np

from jaxschro.problem.rows import Places
from jaxschro.space.wave import Frame, Wave
from jaxschro.waves.bundle import Bundle
from jaxschro.waves.bundled import BundledWaves
from jaxschro.waves.interface import EVERY, RowWaves, Waves


@dataclass(frozen=True, eq=False)
class SplineWaves(BundledWaves):
    """They live on a single surface."""

    saved: Sequence[Wave]  # for each time, with a column of coefficients for each row

    @property
    def surfaces(self) -> int:
        return 0

    def part(self, rows: Places = EVERY, times: Places = EVERY) -> Self:
        chosen = (self.saved[time] for time in np.arange(len(self.saved))[times])
        saved = [replace(wave, coefficients=wave.coefficients[:, rows]) for wave in chosen]
        return replace(self, times=self.times[rows][:, times], saved=saved)

    def on_surface(self, surface: int) -> Self:
        return self

    def wave(self, row: int, time: int) -> Wave:
        return replace(self.saved[time], coefficients=self.saved[time].coefficients[:, row])

    def sampled(self, places: Sequence[np.ndarray]) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        (x,) = places
        values, slopes = (
            np.stack([wave(x, derivative).T for wave in self.saved], axis=1)
            for derivative in (0, 1)
        )
        return values, [slopes]

    def bundles(self) -> Iterator[tuple[int, Bundle]]:
        for wave in self._stretches():
            columns = wave.coefficients.reshape(len(wave.coefficients), -1)
            yield wave.coefficients.shape[2], Bundle(replace(wave, coefficients=columns))

    @property
    def wave_size(self) -> int:
        return max(len(wave.coefficients) for wave in self.saved)

    def _stretches(self) -> Iterator[Wave]:
        """Successive waves on one mesh, with coefficients as `(splines, rows, times)`."""
        for _, group in groupby(self.saved, lambda wave: (wave.nodes.tobytes(), wave.frame)):
            alike = list(group)
            coefficients = np.stack([wave.coefficients for wave in alike], axis=-1)
            yield replace(alike[0], coefficients=coefficients)

    def as_data(self, keep: Callable[[Any], str]) -> dict[str, Any]:
        stretches = [vars(wave) for wave in self._stretches()]
        return {"kind": "splines", "times": self.times, "stretches": stretches}

    @classmethod
    def from_data(cls, data: Mapping[str, Any], fetch: Callable[[str], Any]) -> Self:
        saved = [
            Wave(stretch["nodes"], coefficients, stretch["periodic"], Frame(*stretch["frame"]))
            for stretch in data["stretches"]
            for coefficients in np.moveaxis(stretch["coefficients"], -1, 0)
        ]
        return cls(data["times"], saved)


def waves_of(saved: Mapping[float, Wave], rows: int = 1) -> Waves:
    """From waves by their times. For several rows, each has a column of coefficients for each."""
    if isinstance(saved, RowWaves):
        return saved.waves
    times = sorted(saved)
    waves = [replace(saved[t], coefficients=saved[t].coefficients.reshape(-1, rows)) for t in times]
    return SplineWaves(np.broadcast_to(np.array(times, float), (rows, len(times))), waves)
