"""One row's result, as users see it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias
from warnings import warn

import numpy as np
from numpy.typing import ArrayLike

from jaxschro.columns import NUMBERS, Row
from jaxschro.coordinates import Positions
from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.given import State
from jaxschro.problem import checks
from jaxschro.problem.box import places_for
from jaxschro.problem.checks import about
from jaxschro.results.block import Block
from jaxschro.results.observed import Answer
from jaxschro.results.outcome import Outcome
from jaxschro.results.spectra import Spectrum, spectrum_of
from jaxschro.results.status import Status
from jaxschro.space.ends import boxes, onto_domain
from jaxschro.space.fourier.series import Series
from jaxschro.space.phase_space import in_phase_space
from jaxschro.space.transforms import transform
from jaxschro.space.wave import Wave, flux

Where: TypeAlias = ArrayLike | tuple[ArrayLike, ...]
_SAME_TIME = 1e-9  # of the run: a time that was typed with ten digits still finds its wave
# In phase space, a wave is sampled to this share of its bound, within these parts of its norm.
_SHARE, _FINEST, _COARSEST = 0.01, 1e-10, 1e-5
DROPPED = 'To keep every saved wave, run again with waves = "all".'
_SUMMARY = (
    ("absorber_leak", "bound", "dominant", "total", "error", "error_uncertainty", "mass_drift"),
    ("mean_unknowns", "mesh_changes"),
)


@dataclass(repr=False, eq=False)
class Solution:
    """The result of one run: the wave at its saved times, its error bound, and its table row.

    `solution["bound"]` gives any column of the row, and None for what was not computed. If
    `assured` is true, the L² error of `u` is at most `bound` at every time.

    With several axes, places and momenta are tuples with an array for each axis. These arrays
    broadcast, so `solution.u((x[:, None], y))` gives the wave on a mesh.

    Attributes:
        status: "ok", or why the run stopped or failed.
        numbers: The columns that the solver filled, by name.
        warnings: Texts of the form "code: explanation".
        hint: A setting that would make the run cheaper, or None.
        history: Arrays over time: `t`, `time_step`, `unknowns`, and the estimates so far.
        meshes: For an adaptive run, pairs of a time and the nodes used from then on.
        uniform: The `Solution` that `compare_uniform` asks for, or None.
        observables: `t`, and each observable and overlap beside its bar, over `times`.

    Example:
        >>> import jaxschro
        >>> box = jaxschro.Problem((0, 1), 0.1, eps=1, initial="sin(pi * x)", boundary="walls")
        >>> solution = jaxschro.solve(box, tolerance=1e-6)
        >>> solution.assured, round(solution.mass(0, 0.5), 5)
        (True, 0.25)
    """

    status: str
    numbers: dict[str, Any]
    warnings: list[str]
    hint: str | None
    history: dict[str, np.ndarray]
    meshes: list[tuple[float, np.ndarray]]
    uniform: "Solution | None"
    observables: dict[str, np.ndarray]
    # These serve tables and figures, and may change between releases.
    outcome: Outcome
    is_assured: bool
    surfaces: int  # zero unless they are coupled
    answers: Sequence[Answer]
    row: Row
    documented: Collection[str]  # columns that are empty if the row lacks them

    @property
    def bound(self) -> float | None:
        """No smaller than the largest L² error over time, if `assured`."""
        return self.numbers.get("bound")

    @property
    def total(self) -> float | None:
        """The paper's total estimator, whose constants are unknown."""
        return self.numbers.get("total")

    @property
    def error(self) -> float | None:
        """The largest L² error, if `exact` or `reference` was given."""
        return self.numbers.get("error")

    @property
    def assured(self) -> bool:
        """Whether the run finished with a bound that nothing calls into doubt."""
        return self.is_assured

    @property
    def times(self) -> tuple[float, ...]:
        """Those at which the solution was saved: the start, the requested ones and the end."""
        return self.outcome.times

    def u(self, x: Where, t: float | None = None) -> np.ndarray:
        """The complex solution at the places `x` and at one of `times`, by default the last.

        For coupled surfaces it has a first axis with an entry for each.
        """
        return _surfaces_first(self.wave(t), self._places(x))

    def density(self, x: Where, t: float | None = None) -> np.ndarray:
        """`|u|²`, with the arguments of `u`."""
        return abs(self.u(x, t)) ** 2

    def current(self, x: Where, t: float | None = None) -> np.ndarray:
        """The flux `2α Im(ū u_x)` of the continuity equation, with the arguments of `u`.

        With several axes, it has a first axis with the flux along each.
        """
        wave, x = self.wave(t), self._places(x)
        if isinstance(wave, Series):
            values, alphas = wave(x), self.outcome.configuration.alphas
            return np.array([flux(alpha, values, wave(x, n)) for n, alpha in enumerate(alphas)])
        return flux(self.numbers["alpha"], _surfaces_first(wave, x), _surfaces_first(wave, x, 1))

    def mass(self, left: Any = -np.inf, right: Any = np.inf, t: float | None = None) -> float:
        """The integral of the density, on all surfaces, from `left` to `right` or around a ring.

        With several axes, those are two opposite corners of a box, such as `(0, -1)` and `(5, 1)`.
        """
        row = self.outcome.configuration
        region = np.transpose([_corner(end, len(row.spans)) for end in (left, right)])
        if not (region[:, 0] <= region[:, 1]).all():
            raise InputError(f"mass: left ({left}) must not exceed right ({right}).")
        wave, parts = self.wave(t), boxes(region.tolist(), row.ends.tolist(), row.rings)
        return sum(wave.mass(box) if row.box else wave.mass(*box[0]) for box in parts)

    def momentum(self, p: Where, t: float | None = None) -> np.ndarray:
        """The amplitude `∫ u exp(-ipx / ħ) dx / √(2πħ)` at the momenta `p`.

        Its squared size integrates over `p` to the mass, and its L² error is within `bound`. Here
        ħ is `hbar`, `eps`, or 1 in the form with `alpha`. On a ring of length `L` the integral is
        over one turn. The allowed momenta are then the multiples of `2πħ / L`, and each one's
        population is that spacing times the squared size. For coupled surfaces there is a first
        axis with an entry for each. With several axes, each brings its own `√(2πħ)`.

        Args:
            p: Finite momenta, in an array of any shape.
            t: One of `times`, by default the last.
        """
        wave, hbar = self.wave(t), self.outcome.configuration.hbar
        if isinstance(wave, Series):
            parts = places_for(p, len(wave.shape), "p")
            if all(np.isfinite(part).all() for part in parts):
                wavenumbers = tuple(part / hbar for part in parts)
                return wave.transform(wavenumbers) / hbar ** (len(parts) / 2)
        if (momenta := _reals(p)) is None or not np.isfinite(momenta).all():
            raise InputError("momentum: p must hold finite real numbers.")
        amplitudes = transform(wave, momenta.ravel() / hbar).T / np.sqrt(hbar)
        return amplitudes.reshape(wave.coefficients.shape[1:] + momenta.shape)

    def wigner(self, x: ArrayLike, p: ArrayLike, t: float | None = None) -> np.ndarray:
        """The Wigner function `∫ u(x + s/2) ū(x - s/2) exp(-ips / ħ) ds / (2πħ)`, as `[x, p]`.

        Its error is at most `(2‖u‖ + bound) bound / (πħ)`. It has fringes as short as the wave's
        own, so it aliases on a coarse grid; `plot.phase_space` picks a fine one. On a ring, `s`
        runs over one turn around 0. Coupled surfaces add a first axis.

        Args:
            x: Places, as a number or a list.
            p: Momenta, likewise.
            t: One of `times`, by default the last.
        """
        return self._in_phase_space(x, p, t, None)

    def husimi(
        self, x: ArrayLike, p: ArrayLike, t: float | None = None, *, width: float | None = None
    ) -> np.ndarray:
        """The squared overlap with the coherent state at `(x, p)`, over `2πħ`, as `[x, p]`.

        It is the Wigner function without its fringes, and has half that one's error bar.

        Args:
            x: Places, as a number or a list.
            p: Momenta, likewise.
            t: One of `times`, by default the last.
            width: The coherent state falls like `exp(-(y - x)² / (2 width²))`. The default is
                `√ħ`, which is no length in most systems of units, so give it there.
        """
        if width is None:
            width = self.outcome.configuration.hbar**0.5
        with about("width"):
            width = checks.positive(width)
        return self._in_phase_space(x, p, t, width)

    def _in_phase_space(
        self, x: ArrayLike, p: ArrayLike, t: float | None, width: float | None
    ) -> np.ndarray:
        wave, hbar = self.wave(t), self.outcome.configuration.hbar
        if isinstance(wave, Series):
            raise InputError("phase space is for one dimension only. See momentum.")
        places, momenta = _finite_line("x", x), _finite_line("p", p)
        accuracy = max(_FINEST, _SHARE * (self.bound or 0) / (np.sqrt(wave.mass()) or 1))
        accuracy = min(accuracy, _COARSEST)
        given = self._places(places.ravel()), momenta.ravel() / hbar
        values = in_phase_space(wave, *given, accuracy=accuracy, width=width)
        return values.reshape(wave.coefficients.shape[1:] + places.shape + momenta.shape) / hbar

    def spectrum(self, name: str) -> Spectrum:
        """The spectrum of an observable or an overlap, from equally spaced saved times.

        For an observable `a`, the amplitude is `Σ w (a - mean) exp(iωt)`. The weights `w` are
        Hann's window and add up to 1, so `A cos(ωt)` gives a line whose power is `A² / 4`.

        For an overlap `c`, it is `∫ w c exp(iEt / ħ) dt / (πħ)`, where `w` is Bohman's window and
        falls from 1 at the start to 0 at the end. The real part for an autocorrelation has a line
        at each level, whose area over the energy is that level's weight.

        Args:
            name: That of an observable or an overlap. It need not be listed in `spectra`, but only
                those that are get a warning if the saved times are too sparse.

        Returns:
            The arrays `frequency` (angular), `energy`, `intensity` and `amplitude`, and the error
            bars `intensity_bound` and `amplitude_bound`. The bars are those of the samples, and
            say nothing of what lies between the samples.

        Raises:
            InputError: If the name is unknown, the run did not finish, or the times do not suit.
        """
        if self.outcome.status != Status.OK:
            raise InputError(f"this run has no spectrum; its status is: {self.status}")
        return spectrum_of(self.observables, name, self.outcome.configuration.hbar)

    def nodes(self, t: float | None = None) -> Any:
        """The mesh at one of `times`, by default the last. With several axes, a tuple of them."""
        return self.wave(t).places

    def __getitem__(self, column: str) -> Any:
        row = {"status": self.status} | self.numbers | self.row | {"assured": self.assured}
        if column in row or column in self.documented:
            return row.get(column)
        raise KeyError(f"no column '{column}'. {suggestion(column, [*self.documented, *row])}")

    def __repr__(self) -> str:
        def listing(names: Sequence[str]) -> str:
            return ", ".join(
                f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
                for name in names
                if (value := self.numbers.get(name)) is not None
            )

        form = "eps" if "eps" in self.numbers else "alpha"
        steps = "order", "frame", "cells", "cells_x", "cells_y", "cells_z", "steps"
        sizes = ("modes", "cells") if "modes" in self.numbers else steps
        method = listing([form, "degree", *sizes])
        lines = [
            f"Solution ({self.status}): {method}",
            *map(listing, _SUMMARY),
            *(f"warning {warning}" for warning in self.warnings),
            self.hint and f"hint: {self.hint}",
        ]
        answers = "".join(f"{answer.name} = {answer.text}\n" for answer in self.answers)
        return answers + "\n  ".join(filter(None, lines))

    def as_state(self) -> State:
        """Its last wave with its bound, as the initial value of another problem."""
        wave = self.wave()
        if self.surfaces:
            raise InputError("a solution on coupled surfaces is no single wave.")
        return self._state(wave)

    def as_states(self) -> list[State]:
        """Like `as_state`, with one for each coupled surface. Without those the list is empty."""
        if not self.surfaces:
            return []
        wave = self.wave()
        if isinstance(wave, Series):
            return [self._state(wave.on_surface(j)) for j in range(self.surfaces)]
        return [self._state(replace(wave, coefficients=part)) for part in wave.coefficients.T]

    def _state(self, wave: Wave | Series) -> State:
        doubt = None if self.assured else "it is a solution that is not assured"
        state, row = wave.as_state(self.bound or 0.0, doubt), self.outcome.configuration
        if row.periodic and not row.box:
            return state.around_ring(row.cuts[0], row.cuts[-1])
        return state

    def wave(self, t: float | None = None) -> Any:
        """The spline that was saved at one of `times`; or with several axes, the `Series`."""
        if not (times := self.times):
            raise InputError(f"this run has no solution; its status is: {self.status}")
        t = None if t is None else _one_number("t", t, "Call it once for each saved time.")
        if t is None and self.outcome.status == Status.STOPPED:
            warn(
                f"this is not the final state: the run {self.status}. Pass t=times[-1] if you mean "
                "it.",
                RuntimeWarning,
                stacklevel=3,
            )
        t = times[-1] if t is None else t
        nearest = t if t in self.outcome.waves else min(times, key=lambda saved: abs(saved - t))
        if not abs(nearest - t) <= _SAME_TIME * self.outcome.configuration.final_time:
            raise InputError(
                f"the solution was not saved at t = {t:.11g}; the nearest saved time is "
                f"{nearest:.11g}. Ask for it with times=[...]."
            )
        if nearest not in self.outcome.waves:
            raise InputError(f"the wave at t = {nearest:.11g} was not kept. {DROPPED}")
        return self.outcome.waves[nearest]

    def _places(self, x: Where) -> Positions:
        if (row := self.outcome.configuration).box:
            return places_for(x, len(row.box))
        places = _reals(x)
        if places is None:
            raise InputError(f"x must be a real number or an array of them, not {x!r:.60}.")
        # A moving window does not know that it lies on a ring.
        return onto_domain(places, np.array(row.cuts), periodic=True) if row.periodic else places


def _reals(given: Any) -> np.ndarray | None:
    try:
        return np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        return None


def _finite_line(name: str, given: Any) -> np.ndarray:
    if (line := _reals(given)) is None or line.ndim > 1 or not np.isfinite(line).all():
        raise InputError(f"{name} must be a finite number or a list of them, not {given!r:.60}.")
    return line


def _one_number(name: str, given: Any, advice: str) -> float:
    if (number := _reals(given)) is None or number.ndim:
        raise InputError(f"{name} must be one real number, not {given!r:.60}. {advice}")
    return float(number)


def _corner(given: Any, dimensions: int) -> np.ndarray:
    if dimensions == 1:
        return np.array([_one_number("an end", given, "Call mass once for each interval.")])
    corner = _reals(given)
    if corner is None or not (
        corner.shape == (dimensions,) or corner.ndim == 0 and np.isinf(corner)
    ):
        raise InputError(f"a corner must have {dimensions} real numbers, not {given!r:.60}.")
    return np.broadcast_to(corner, dimensions)


def _surfaces_first(wave: Wave | Series, x: Positions, derivative: int = 0) -> np.ndarray:
    if isinstance(wave, Series):
        return wave(x)
    values = wave(x, derivative)
    return np.moveaxis(values, -1, 0) if wave.coefficients.ndim > 1 else values


def solution_of(
    block: Block,
    place: int = 0,
    *,
    surfaces: int = 0,
    answers: Sequence[Answer] = (),
    row: Row | None = None,
    documented: Collection[str] = NUMBERS,
) -> Solution:
    """The one place where a `Solution` is built."""
    outcome = block.outcome(place)
    return Solution(
        status=outcome.status_text,
        numbers=dict(outcome.numbers),
        warnings=list(block.warning_texts[place]),
        hint=outcome.hint,
        history=dict(outcome.history),
        meshes=list(outcome.meshes),
        uniform=solution_of(block.uniform, place) if block.uniform else None,
        observables={name: np.array(array[place]) for name, array in block.series.items()},
        outcome=outcome,
        is_assured=bool(block.assured[place]),
        surfaces=surfaces if outcome.times else 0,
        answers=answers,
        row=row or {},
        documented=documented,
    )
