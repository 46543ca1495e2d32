"""Holds the waves of some rows where their steps are taken: on the host or on a device."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from jaxschro.backend.arrays import namespace
from jaxschro.backend.kernels import call, launch
from jaxschro.backend.structs import map_arrays
from jaxschro.problem.rows import in_tiles
from jaxschro.solvers.fourier.kernel.step import (
    Measures,
    Scheme,
    StepFactors,
    Stride,
    advanced,
    factors_for,
    measured,
)

_AT_ONCE = 2**13  # points of the steps to saved times, so that they stay in the cache


class GridStepper:
    def __init__(self, scheme: Scheme, amplitudes: np.ndarray, backend: str) -> None:
        self.scheme, self.backend = scheme, backend
        self._waves: Any = scheme.grid.values(amplitudes.swapaxes(0, 1))
        self._tried: Any = self._waves
        self._resident = scheme
        self._factors: StepFactors | None = None
        self._k = np.zeros((len(amplitudes), 1))  # to which those belong
        if backend != "host":
            import jax

            self._resident, self._waves = map_arrays(jax.device_put, (scheme, self._waves))

    def attempt(self, stride: Stride) -> Measures:
        """The waves stay as they are until `accept` is called."""
        if self.backend == "host":
            self._renew_factors(np.asarray(stride.k))
            self._tried, *measures = measured(self.scheme, self._waves, stride, self._factors)
        else:
            self._tried, *measures = self._launched(stride)
        return Measures(*map(np.asarray, measures))

    def sample(self, places: np.ndarray, stride: Stride) -> Measures:
        """The measures of these rows after other steps, which leave no trace."""
        if self.backend != "host":
            _, *measures = self._launched(stride)
            return Measures(*(np.asarray(measure)[..., places] for measure in measures))
        scheme = self.scheme if places.size == len(stride.k) else self._of_rows(places)
        return Measures(*measured(scheme, *_take((self._waves, stride), places))[1:])

    def accept(self, is_accepted: np.ndarray) -> None:
        if is_accepted.all():
            self._waves = self._tried
        elif is_accepted.any():
            xp = namespace(self._tried)
            self._waves = xp.where(is_accepted[:, None], self._tried, self._waves)

    def amplitudes(self, places: np.ndarray, *, tried: bool = False) -> np.ndarray:
        """These rows' amplitudes as `(rows, surfaces, modes)`: now, or after the step `tried`."""
        return self._amplitudes(np.asarray(self._tried if tried else self._waves)[:, places])

    def amplitudes_after(self, places: np.ndarray, stride: Stride) -> np.ndarray:
        """Likewise after shorter steps. The `stride` has an entry for each of the `places`."""
        waves, parts = np.asarray(self._waves), []
        width = _AT_ONCE // waves[:, 0].size if self.backend == "host" else waves.shape[1]
        for some in in_tiles(np.arange(places.size), width):
            padded = some if self.backend == "host" else np.resize(some, width)
            rows = places[padded]
            scheme, shorter = self._of_rows(rows), _take(stride, padded)
            (after,) = call(self.backend, advanced, 1, scheme, waves[:, rows], shorter)
            parts.append(after[:, : some.size])
        return self._amplitudes(np.concatenate(parts, axis=1))

    def keep(self, places: np.ndarray) -> None:
        """Drops the other rows. It is for the host, where a smaller shape costs no compiling."""
        self.scheme = self._of_rows(places)
        self._waves, self._factors, self._k = _take((self._waves, self._factors, self._k), places)

    def _launched(self, stride: Stride) -> Sequence[Any]:
        return launch(measured, 1 + len(Measures._fields), (self._resident, self._waves, stride))

    def _of_rows(self, places: np.ndarray) -> Scheme:
        return replace(self.scheme, equation=_take(self.scheme.equation, places))

    def _amplitudes(self, waves: np.ndarray) -> np.ndarray:
        return np.asarray(self.scheme.grid.amplitudes(waves)).swapaxes(0, 1)

    def _renew_factors(self, k: np.ndarray) -> None:
        """Computes them anew for the rows whose step has changed."""
        changed, self._k = np.flatnonzero(k != self._k), k
        if self._factors is None or changed.size == k.size:
            self._factors = None  # so that two sets are never held at once
            self._factors = factors_for(self.scheme, k)
        elif changed.size:
            renewed = factors_for(self._of_rows(changed), k[changed])
            for old, new in zip(_arrays_of(self._factors), _arrays_of(renewed), strict=True):
                old[..., changed, :] = new


def _arrays_of(factors: StepFactors) -> list[np.ndarray]:
    return [
        np.asarray(part) for part in chain(*factors.drifts, [factors.kicks]) if part is not None
    ]


def _take(tree: Any, places: np.ndarray) -> Any:
    return map_arrays(lambda array: array.take(places, axis=-2), tree)
