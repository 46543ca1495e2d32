"""A row's saved waves as amplitudes of modes, which many rows share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxschro.backend.arrays import real_times
from jaxschro.space.wave import Wave


@dataclass(frozen=True, eq=False)
class ModalWaves(Mapping[float, Wave]):
    """Keyed by saved time. A wave is made only when it is asked for."""

    modes: Wave  # with a real column of coefficients for each mode; rows share this very object
    times: tuple[float, ...]  # ascending
    amplitudes: np.ndarray  # (modes, times)

    def __getitem__(self, t: float) -> Wave:
        if t not in self.times:
            raise KeyError(t)
        amplitudes = self.amplitudes[:, self.times.index(t), None]
        return replace(
            self.modes, coefficients=real_times(self.modes.coefficients, amplitudes)[:, 0]
        )

    def __iter__(self) -> Iterator[float]:
        return iter(self.times)

    def __len__(self) -> int:
        return len(self.times)
