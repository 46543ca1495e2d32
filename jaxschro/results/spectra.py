"""The spectrum of an observable or an overlap. It is linear in the samples, so bars carry over."""

from itertools import product
from typing import NamedTuple

import numpy as np

from jaxschro.columns import MEAN_ENERGY
from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.results.observed import TimeSeries
from jaxschro.waves.integrals import bar_of_mass

LEAST_TIMES = 16  # With fewer, a single line fills most of the band.
_UNEVEN = 1e-5  # of the spacing, which forgives times that were typed with few digits
_PADDING = 4  # frequencies for each sample, so that one is within about 1% of a line's height


class Spectrum(NamedTuple):
    """What `Solution.spectrum` returns. A bar is NaN where the samples have none.

    Attributes:
        frequency: The angular frequency ω, equally spaced.
        energy: ħω, with `eps` for ħ, or 1 in the form with `alpha`.
        intensity: For an observable, the power `|amplitude|²`. For an overlap, the real part of
            `amplitude`, which is a density in the energy.
        intensity_bound: Its error bar.
        amplitude: The complex transform of the samples times the window.
        amplitude_bound: Its error bar.
    """

    frequency: np.ndarray
    energy: np.ndarray
    intensity: np.ndarray
    intensity_bound: np.ndarray
    amplitude: np.ndarray
    amplitude_bound: np.ndarray


def even_part(times: np.ndarray, *, is_overlap: bool) -> slice:
    """The equally spaced saved times.

    The start and the end are always saved, so they are left out if they break the spacing.
    """
    advice = "Ask for them with times = { count = 1001 }, or another count."
    if times.size < LEAST_TIMES:
        raise InputError(
            f"a spectrum needs at least {LEAST_TIMES} saved times, not {times.size}. {advice}"
        )
    for first, spare in product([0] if is_overlap else [0, 1], [0, 1]):
        part = slice(first, times.size - spare)
        kept = times[part]
        even, spacing = np.linspace(kept[0], kept[-1], kept.size, retstep=True)
        if abs(kept - even).max() <= _UNEVEN * spacing:
            return part
    start = " that start at 0" if is_overlap else ""
    raise InputError(f"a spectrum needs equally spaced saved times{start}. {advice}")


def quantities_in(series: TimeSeries) -> list[str]:
    """The names of the populations, which come first, and the observables, overlaps and means."""
    return [name for name in series if f"{name}_bound" in series]


def spectrum_of(series: TimeSeries, name: str, hbar: float) -> Spectrum:
    """See `Solution.spectrum`."""
    names = quantities_in(series)
    if name not in names:
        raise InputError(
            f"this run has no observable or overlap {name!r}. {suggestion(name, names)}"
        )
    is_overlap = np.iscomplexobj(series[name])
    part = even_part(series["t"], is_overlap=is_overlap)
    t, samples, bars = (series[key][part] for key in ("t", name, f"{name}_bound"))
    even, spacing = np.linspace(t[0], t[-1], t.size, retstep=True)
    s, size = np.linspace(0, 1, t.size), _PADDING * (t.size - 1)
    step = 2 * np.pi / (size * spacing)
    if is_overlap:
        # Half of Bohman's window. Its transform is nowhere negative.
        weights = ((1 - s) * np.cos(np.pi * s) + np.sin(np.pi * s) / np.pi) * spacing / np.pi / hbar
        weights[0] /= 2
        # A potential that is switched on moves the lines away from the energy at the start.
        loudest = 1 + abs(weights * samples)[1:].argmax()
        centre = np.round(np.nan_to_num(series[MEAN_ENERGY][loudest]) / hbar / step)
        lattice = centre + np.arange(size) - size // 2
    else:
        weights = np.sin(np.pi * s) ** 2
        weights, lattice = weights / weights.sum(), np.arange(size // 2 + 1.0)
    frequency = step * lattice

    def transformed(values: np.ndarray) -> np.ndarray:
        sums = np.fft.ifft(values, size, norm="forward")[(lattice % size).astype(int)]
        return sums * np.exp(1j * frequency * t[0])

    bound = np.full(frequency.size, abs(weights) @ bars)
    rounding = UNIT_ROUNDOFF * t.size * (abs(weights) @ abs(samples))
    if not is_overlap:
        # The mean goes, so that it cannot leak into weak lines. It has the bar of a sum too.
        samples = samples - weights @ samples
        bound *= 1 + abs(transformed(weights))
    # The FFT takes the times as exactly even, and the frequencies as exact.
    lags = abs(t - even) + 8 * UNIT_ROUNDOFF * t
    bound += rounding + abs(frequency) * (abs(weights * samples) @ lags)
    amplitude = transformed(weights * samples)
    intensity = amplitude.real if is_overlap else abs(amplitude) ** 2
    bar = bound if is_overlap else bar_of_mass(intensity, bound)
    return Spectrum(frequency, hbar * frequency, intensity, bar, amplitude, bound)
