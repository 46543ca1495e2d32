"""What is integrated from the saved waves."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.notices import Concerns, Notice, by_row

TimeSeries = Mapping[str, np.ndarray]  # `t`, and each quantity beside its bar, at the saved times


class Answer(NamedTuple):
    name: str
    value: float
    bar: float  # NaN if there is none

    @property
    def text(self) -> str:
        """The value, to the digits that its bar leaves, and that bar."""
        if self.bar == 0:
            return f"{self.value:.6g}"
        if not self.bar > 0:
            return f"{self.value:.6g} (no bound)"
        size, uncertainty = np.floor(np.log10([abs(self.value) or self.bar, self.bar]))
        digits = int(np.clip(size - uncertainty + 2, 2, 15))
        return f"{self.value:#.{digits}g}".removesuffix(".") + f" +/- {self.bar:.1e}"


class Observed(NamedTuple):
    """The answers of a block. Each part has a first axis of rows."""

    final: Mapping[str, np.ndarray]  # by column: the masses of regions, each beside its bar
    series: TimeSeries
    warnings: Sequence[tuple[Notice, ...]]
    compared: Mapping[str, np.ndarray] = {}  # by column: measured errors, and classical values

    def adding(self, compared: Mapping[str, np.ndarray], concerns: Concerns) -> "Observed":
        later = by_row(len(self.warnings), concerns)
        warnings = [first + second for first, second in zip(self.warnings, later, strict=True)]
        return self._replace(compared={**self.compared, **compared}, warnings=warnings)

    def take(self, places: np.ndarray) -> "Observed":
        final, series, compared = (
            {name: array[places] for name, array in part.items()}
            for part in (self.final, self.series, self.compared)
        )
        return Observed(final, series, [self.warnings[place] for place in places], compared)
