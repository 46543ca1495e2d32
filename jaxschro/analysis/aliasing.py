"""Warns where the saved times are too sparse for a spectrum.

The samples' bars say nothing of what lies between the samples. These signs of aliasing are
estimates, and a weak line far outside the band shows in none.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxschro.columns import MEAN_ENERGY
from jaxschro.coordinates import Positions
from jaxschro.notices import Code, Concerns, Notice
from jaxschro.problem.problem import Problem
from jaxschro.results.block import Block
from jaxschro.results.observed import TimeSeries
from jaxschro.results.outcome import Outcome
from jaxschro.results.spectra import even_part, spectrum_of
from jaxschro.results.status import Status
from jaxschro.space.fourier.series import Series
from jaxschro.space.grid import make_grid, points_for
from jaxschro.space.wave import Wave

_REACH = 4  # standard deviations of the energy, which hold all but 1e-4 of a Gaussian
_WAVES = 5  # so many are looked at, since a drive changes the spread
_RIM = 10  # The outer tenth of the band should be empty.
_VISIBLE = 1e-3  # of the tallest line's amplitude


def aliasing(problem: Problem, block: Block, series: TimeSeries, names: Sequence[str]) -> Concerns:
    """The warnings about the rows' spectra."""
    if not names or block.status != Status.OK:
        return
    for place in range(len(block.rows)):
        of_row = {name: array[place] for name, array in series.items()}
        if notice := _of_row(problem, block.outcome(place), of_row, names):
            yield [place], notice


def _of_row(
    problem: Problem, row: Outcome, series: TimeSeries, names: Sequence[str]
) -> Notice | None:
    t, hbar = series["t"], row.configuration.hbar
    spacing = np.diff(t[even_part(t, is_overlap=False)]).mean()
    looked_at = t[np.linspace(0, t.size - 1, _WAVES).astype(int)].tolist()
    spread = max(_energy_spread(problem, row, row.waves[time], time) for time in looked_at)
    if _REACH * spread > np.pi * hbar / spacing:
        count = 2 ** np.ceil(np.log2(_REACH * spread * t[-1] / (np.pi * hbar))) + 1
        cause = f"the state's energies, so lines may stand at wrong places. Save {count:.0f}"
    elif crowded := [name for name in names if _fills_its_band(series, name, hbar)]:
        cause = f"the spectrum of {crowded[0]}, which reaches the end of its band. Save more"
    else:
        return None
    return Notice(Code.SPARSE, f"the saved times are too far apart for {cause} of them.")


def _fills_its_band(series: TimeSeries, name: str, hbar: float) -> bool:
    spectrum = spectrum_of(series, name, hbar)
    is_overlap = np.iscomplexobj(series[name])
    if is_overlap:
        # A drive can carry the whole state out of the band, and leave its spread small.
        energies, sizes = series[MEAN_ENERGY][1:], abs(series[name][1:])
        is_outside = (energies < spectrum.energy[0]) | (energies > spectrum.energy[-1])
        sure = sizes - np.nan_to_num(series[f"{name}_bound"][1:])
        if sure[is_outside].sum() > _VISIBLE * sizes.sum():
            return True
    # An overlap's imaginary part falls slowly, since its window starts with a jump.
    heights = abs(spectrum.intensity if is_overlap else spectrum.amplitude)
    sure, width = heights - np.nan_to_num(spectrum.amplitude_bound), heights.size // _RIM
    rim = np.roll(sure, width // 2)[:width] if is_overlap else sure[-width:]
    return bool(rim.max() > _VISIBLE * heights.max())


def _energy_spread(problem: Problem, row: Outcome, wave: Wave | Series, t: float) -> float:
    """The standard deviation of the energy, without what absorbs."""
    settings = row.configuration
    factors = settings.hbar * settings.alphas
    x, weights, u, image = (
        _on_its_grid(wave, factors) if isinstance(wave, Series) else _at_gauss_points(wave, factors)
    )
    for (i, j), entry in problem.entries.items():
        potential = entry.sample(settings.values, x, t).ravel()
        image[i] += (potential.real if i == j else potential) * u[j]
    u, image = (part * np.sqrt(weights) for part in (u, image))
    if not (mass := np.vdot(u, u).real):
        return 0.0
    return float(np.linalg.norm(image - np.vdot(u, image).real / mass * u) / np.sqrt(mass))


class _Sampled(NamedTuple):
    x: Positions
    weights: Any
    u: np.ndarray  # (surfaces, places)
    kinetic: np.ndarray  # the kinetic energy, applied to `u`


def _at_gauss_points(wave: Wave, factors: np.ndarray) -> _Sampled:
    grid = make_grid(np.unique(wave.nodes), points_for(wave.degree))
    position, carrier, _ = wave.frame
    basis = wave.basis_on(grid)
    columns = wave.coefficients.reshape(len(wave.coefficients), -1)
    u, slope, curvature = (
        np.reshape(basis.evaluate(columns, n), (grid.x.size, -1)).T for n in range(3)
    )
    # The carrier's own kinetic energy is a constant, which does not change the spread.
    kinetic = -factors[0] * (curvature + 2j * carrier * slope)
    return _Sampled(grid.x + position, np.ravel(grid.weights), u, kinetic)


def _on_its_grid(wave: Series, factors: np.ndarray) -> _Sampled:
    grid = wave.grid
    spectra = grid.to_spectrum(wave.flat.reshape(-1, grid.size))
    kinetic = grid.total(grid.kinetic(factors / wave.lengths**2), spectra)
    return _Sampled(grid.places(wave.ends), 1, grid.values_of(spectra), grid.values_of(kinetic))
