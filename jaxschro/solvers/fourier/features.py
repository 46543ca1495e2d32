"""What the search of the potential means for the cells and the steps of each row.

The residual is only sampled, so no feature of the potential may fit between its samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.features.survey import SAME_PLACE, Survey

_BLIND_POINTS = 1000  # of a grid; no narrower feature is looked for where the search has failed
_SLIVER = 0.25  # of its longer neighbour: a shorter piece of time counts only in part


class Features(NamedTuple):
    """What the search found in the potentials of one kind of row."""

    widths: np.ndarray  # along each axis, that of the narrowest feature
    rough: list[np.ndarray] | None  # likewise its jumps and kinks; None if they may be anywhere
    cuts: np.ndarray  # between the tame pieces of time
    breaks: np.ndarray  # those at which a step must end

    @classmethod
    def of(
        cls, surveys: Sequence[Survey], time_cuts: Sequence[float] | None, end: float
    ) -> "Features":
        """There is a survey for each entry of the potential. A static one has no `time_cuts`."""
        lengths = np.array([np.ptp(axis.cuts) for axis in surveys[0].axes])
        blind = lengths / _BLIND_POINTS ** (1 / lengths.size)
        widths = np.min([blind if found.unseen else found.narrowest for found in surveys], axis=0)
        rough = [
            np.concatenate([places for partition in of_axis for places in partition[1:]])
            for of_axis in zip(*(found.axes for found in surveys), strict=True)
        ]
        in_time = [found.t for found in surveys if time_cuts and found.t.cuts[-1] == end]
        rough_times = [places for partition in in_time for places in partition[1:]]
        breaks = np.unique(np.concatenate([time_cuts or [0, end], *rough_times]))
        cuts = np.unique(np.concatenate([breaks, *(partition.cuts for partition in in_time)]))
        is_anywhere = any(found.unseen or found.has_curves for found in surveys)
        return cls(widths, None if is_anywhere else rough, cuts, breaks)


class Piece(NamedTuple):
    """Where in time each of some rows stands."""

    earliest: np.ndarray  # Between these, the data are smooth and belong to this stretch.
    latest: np.ndarray
    next_break: np.ndarray
    furthest: np.ndarray  # the time that lies as many tame pieces ahead as a step may span


@dataclass(frozen=True)
class Timelines:
    """The tame pieces of time of all rows, with those of each kind of row laid end to end."""

    kinds: np.ndarray  # of each row
    keys: np.ndarray  # of each cut: its kind plus i times its time, which NumPy sorts in that order
    counted: np.ndarray  # the pieces up to each cut
    progress: np.ndarray  # from 0 to 1, half by the time and half by the pieces
    breaks: np.ndarray  # (2, cuts): the last at or before each cut, and the next one
    lasts: np.ndarray  # for each kind, the index of its last cut

    @classmethod
    def of(cls, features: Sequence[Features], kinds: np.ndarray) -> "Timelines":
        keys, counts, progress, breaks = [], [], [], []
        for kind, (_, _, cuts, stops) in enumerate(features):
            lengths = np.diff(cuts, prepend=0, append=cuts[-1])
            neighbours = np.maximum(lengths[:-2], lengths[2:])
            count = np.append(0, lengths[1:-1] / np.maximum(lengths[1:-1], _SLIVER * neighbours))
            counts.append(count)
            progress.append((cuts / cuts[-1] + np.cumsum(count) / count.sum()) / 2)
            following = np.searchsorted(stops, cuts, "right").clip(None, stops.size - 1)
            breaks.append(stops[[following - 1, following]])
            keys.append(kind + 1j * cuts)
        return cls(
            kinds=kinds,
            keys=np.concatenate(keys),
            counted=np.cumsum(np.concatenate(counts)),
            progress=np.concatenate(progress),
            breaks=np.hstack(breaks),
            lasts=np.cumsum(list(map(len, keys))) - 1,
        )

    def piece(self, rows: np.ndarray, t: np.ndarray, reach: float) -> Piece:
        index, part = self._located(rows, t)
        last = self.lasts[self.kinds[rows]]
        ahead = self.counted[index] + part * (self.counted[index + 1] - self.counted[index]) + reach
        cuts, (start, end) = self.keys.imag, self.breaks[:, index]
        is_within = ahead < self.counted[last]
        furthest = np.where(is_within, np.interp(ahead, self.counted, cuts), np.inf)
        slack = 4 * SAME_PLACE * cuts[last]
        return Piece(start + slack, end - slack, end, furthest)

    def clock(self, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The tolerance is spent by this clock, so that a short pulse gets its share of it."""
        index, part = self._located(rows, t)
        return self.progress[index] + part * (self.progress[index + 1] - self.progress[index])

    def _located(self, rows: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of the piece that holds each time, and the part of it that has passed."""
        kinds, cuts = self.kinds[rows], self.keys.imag
        index = np.minimum(self.keys.searchsorted(kinds + 1j * t, "right"), self.lasts[kinds]) - 1
        return index, (t - cuts[index]) / (cuts[index + 1] - cuts[index])
