"""Classical particles that start with a wave's density and the slope of its phase.

They obey `X' = P / m` and `P' = -∇V`. Walls reflect them, and a ring wraps them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebval

from jaxschro.coordinates import AXES, as_positions, by_axis, point_text, variables_for
from jaxschro.errors import InputError
from jaxschro.formulas.derivative import derivative
from jaxschro.formulas.features.survey import Survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import Node, as_node
from jaxschro.inputs.row_data import RowData
from jaxschro.problem.problem import Problem
from jaxschro.space.probes import probes_on

# With several axes, rays start on Korobov's lattice: the multiples of (1, g, g²) modulo a prime.
# Like a grid it sums smooth functions very closely, but no face of a region lies along its rows.
# Of 3000 generators, these had the least error for periodic functions with a first derivative.
_LATTICE, _GENERATORS = 65_521, {2: 24_297, 3: 14_276}
_LEFT_OUT = 1e-11  # of the mass, on each side of the start
_WEIGHTLESS = 1e-15  # of the mass; such a ray is dropped if it has no neighbours to serve
# On a line, rays are doubled while one has so many times the mass that the first had on average.
_HEAVIEST, _MOST_RAYS = 12, 2**18
_TOO_HEAVY = 0.03  # of the mass, on one ray
_MISCOUNTED = 0.01  # of the mass, beyond which the rays have missed some of the start
# SciPy weighs all rays together, so where each meets a kink at its own time, it would crawl.
_SMOOTH_ACCURACY, _ROUGH_ACCURACY = 1e-10, 1e-6
_MOST_STEPS = 20_000
_JUMP, _FEW = 1e-3, 1e-6  # of the range of energies; and of the mass, which may meet one unseen
# The solver's interpolant has degree 7, so its values at these parts of a step determine it.
_LOOKS = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_HALVINGS = 40  # of a step, to find when a ray reached a wall
_INSIDE = 1e-12  # of a span of time, so that a jump at its end is seen from within


class Rays(NamedTuple):
    """The rays at one time. On a line they are in the order in which they started."""

    places: np.ndarray  # (axes, rays); on a ring they count its turns
    momenta: np.ndarray
    masses: np.ndarray


def missing_for_rays(problem: Problem) -> str | None:
    """What rays need and the problem lacks."""
    if problem.is_coupled:
        return "one surface"
    if (amplitude := problem.data.get("amplitude")) is None:
        return "an initial value that is given as amplitude and phase, and not as initial"
    if amplitude.details("eigenstate") or (amplitude.is_complex and has_action(problem, amplitude)):
        return "an amplitude with no momentum of its own, so put that into phase"
    if "source" in problem.data or problem.has_absorber or problem.data["potential"].is_complex:
        return "a real potential, with no absorber and no source"
    return None


def has_action(problem: Problem, formula: Formula) -> bool:
    """Whether it depends on ε or ħ."""
    return bool(problem.definitions.with_all_used({*formula.names}) & {"eps", "hbar"})


@dataclass(frozen=True, eq=False)
class Flow:
    """Follows the rays of one row.

    A state holds the places, the momenta, and the potential as the rays have felt it. A derivative
    does not see a jump, so where that last differs from the potential, a ray met one.
    """

    data: RowData
    count: int  # of rays on a line, unless the amplitude needs more

    def at(self, times: Sequence[float]) -> Iterator[Rays]:
        """The rays at these times, which move away from 0. It may raise `InputError`."""
        places, momenta, masses = self._start
        axes, found = self._axes, self._survey.t
        state = np.vstack([places, momenta, 0 * masses])
        cuts = found.cuts[found.cuts < times[-1]] if self.data.problem.time_dependent else [0.0]
        if times[0] == 0:
            yield self._start
        for start, end in pairwise(sorted({0.0, *np.union1d(cuts, times).tolist()}, key=abs)):
            state = self._advanced(state, np.array(start), np.array(end), masses)
            if end in times:
                yield Rays(state[:axes], state[axes:-1], masses)

    def on_domain(self, places: np.ndarray) -> np.ndarray:
        """Wraps them around the rings."""
        left, right = self._ends
        return np.where(self._is_ring, left + (places - left) % (right - left), places)

    @cached_property
    def inverse_masses(self) -> np.ndarray:
        row = self.data.configuration
        return 2 * row.alphas[:, None] / row.hbar

    def _advanced(
        self, state: np.ndarray, start: np.ndarray, end: np.ndarray, masses: np.ndarray
    ) -> np.ndarray:
        """Each ray may have a start of its own, so the solver counts in parts of the way."""
        from scipy.integrate import DOP853

        def time(part: Any) -> np.ndarray:
            return start + (end - start) * np.clip(part, _INSIDE, 1 - _INSIDE)

        def rates(part: float, flat: np.ndarray) -> np.ndarray:
            return (self._rates(flat.reshape(len(state), -1), time(part)) * (end - start)).ravel()

        def solver_from(part: float, step: float | None) -> DOP853:
            scales = np.broadcast_to(self._accuracy * self._scales, state.shape).ravel()
            return DOP853(
                rates, part, state.ravel(), 1.0, rtol=self._accuracy, atol=scales, first_step=step
            )

        state = np.vstack([state[:-1], self._sample(self._potential, state, time(0))])
        solver = solver_from(0.0, None)
        for _ in range(_MOST_STEPS):
            speeds = abs(self._rates(state, time(solver.t))[: self._axes] * (end - start))
            # No narrow feature of the potential may fit into a step.
            solver.max_step = 1 / max(1.0, (2 * speeds.max(axis=1) / self._narrowest).max())
            if solver.step() or not np.isfinite(solver.y).all():
                break
            state = solver.y.reshape(state.shape).copy()
            hit, parts, at_walls = self._reflections(solver, state)
            if hit.size:
                met, now = (
                    np.broadcast_to(time(at), masses.shape)[hit] for at in (parts, solver.t)
                )
                state[:, hit] = self._advanced(at_walls, met, now, masses[hit])
            if self.may_jump:
                self._require_no_jump(state, time(solver.t), masses)
            if solver.t == 1:
                return state
            if hit.size:
                solver = solver_from(solver.t, min(solver.h_abs, 1 - solver.t))
        raise InputError("the rays cannot be followed, since the potential is too rough for them.")

    def _reflections(
        self, solver: Any, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which rays met a wall in the last step, when they did, and their states just after."""
        axes = self._axes
        left, right = self._ends

        def is_beyond(places: np.ndarray) -> np.ndarray:
            return ((places < left) | (places > right)) & ~self._is_ring

        moves = abs(state - solver.y_old.reshape(state.shape))[:axes].max(axis=1, keepdims=True)
        if not (is_beyond(state[:axes] + 2 * moves) | is_beyond(state[:axes] - 2 * moves)).any():
            return np.zeros(0, int), np.zeros(0), state
        path = solver.dense_output()(solver.t_old + solver.step_size * _LOOKS)
        path = path.T.reshape(_LOOKS.size, *state.shape)
        is_out = np.asarray(is_beyond(path[1:, :axes]).any(axis=1))
        if not (hit := np.flatnonzero(is_out.any(axis=0))).size:
            return hit, np.zeros(0), state
        looks, first = 2 * _LOOKS - 1, is_out[:, hit].argmax(axis=0)
        curves = chebfit(looks, path[..., hit].reshape(looks.size, -1), 7).reshape(8, -1, hit.size)
        before, after = looks[first], looks[first + 1]
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            is_late = is_beyond(chebval(middle, curves[:, :axes], tensor=False)).any(axis=0)
            before, after = np.where(is_late, before, middle), np.where(is_late, middle, after)
        at_walls = chebval(after, curves, tensor=False)
        inside = np.where(self._is_ring, at_walls[:axes], at_walls[:axes].clip(left, right))
        at_walls[axes:-1] *= np.where(inside == at_walls[:axes], 1, -1)
        at_walls[:axes] = inside
        parts = np.full(state.shape[1], solver.t_old)
        parts[hit] += solver.step_size * (after + 1) / 2
        return hit, parts, at_walls

    def _rates(self, state: np.ndarray, t: np.ndarray) -> np.ndarray:
        *slopes, drift = self._sample(self._slopes, state, t)
        velocities = self.inverse_masses * state[self._axes : -1]
        felt = drift + (velocities * slopes).sum(axis=0)
        return np.vstack([velocities, np.negative(slopes), felt])

    def _sample(self, formulas: Sequence[Formula], state: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Within a step a ray may pass a wall, beyond which the data need not be defined."""
        x = as_positions(list(self.on_domain(state[: self._axes])))
        samples = np.array([formula.sample({}, x, t) for formula in formulas])
        return np.where(np.isfinite(samples), samples, 0)

    def _require_no_jump(self, state: np.ndarray, t: np.ndarray, masses: np.ndarray) -> None:
        (potential,) = self._sample(self._potential, state, t)
        has_met = abs(potential - state[-1]) > _JUMP * self._scales[-1]
        if masses[has_met].sum() > _FEW * self._start.masses.sum():
            place = self.on_domain(state[: self._axes])[:, (masses * has_met).argmax()]
            raise InputError(
                f"the rays meet a jump of the potential, near {point_text(place, 2)}. A wave "
                "splits there however small ε is. Smooth the jump, for example with tanh."
            )

    @cached_property
    def _start(self) -> Rays:
        data, axes, count = self.data, self._axes, self.count
        places, masses = self._points(count)
        while (
            axes == 1
            and masses.max() * self.count > _HEAVIEST * masses.sum()
            and count < _MOST_RAYS
        ):
            places, masses = self._points(count := 2 * count)
        is_counted = abs(masses.sum() - data.norm**2) < _MISCOUNTED * data.norm**2
        if not is_counted or masses.max() > _TOO_HEAVY * masses.sum():
            raise InputError("the amplitude is zero, or too narrow in places for the rays to find.")
        x = as_positions(list(places))
        phase = data.start["phase"].tree(data.given) if "phase" in data.start else as_node(0)
        momenta = np.array([slope.sample({}, x) for slope in _gradient(phase, AXES[:axes])])
        is_kept = (masses > _WEIGHTLESS * masses.sum()) | (axes == 1)
        return Rays(places[:, is_kept], np.nan_to_num(momenta[:, is_kept]), masses[is_kept])

    def _points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Where rays start, and their masses. A box has a fixed number."""
        if (axes := self._axes) == 1:
            parts = (np.arange(count)[None] + 0.5) / count
        else:
            steps = [[pow(_GENERATORS[axes], axis, _LATTICE)] for axis in range(axes)]
            parts = (np.arange(_LATTICE) * steps % _LATTICE + 0.5) / _LATTICE
        left, right = self._support
        places = left + (right - left) * parts
        densities = abs(self.data.initial(as_positions(list(places)))) ** 2
        return places, densities * (right - left).prod() / parts.shape[1]

    @cached_property
    def _support(self) -> np.ndarray:
        """The ends of a box that holds the initial value, as `(2, axes, 1)`."""
        tame, ends = self.data.survey_of_start.tame, []
        probes = probes_on(tame, 4)
        masses = np.nan_to_num(abs(self.data.as_given(probes.x)) ** 2 * probes.weights)
        for axis, cuts in enumerate(by_axis(tame)):
            pieces = np.moveaxis(masses, axis, 0).reshape(cuts.size - 1, -1).sum(axis=1)
            first, last = (
                (order.cumsum() > _LEFT_OUT * pieces.sum()).argmax()
                for order in (pieces, pieces[::-1])
            )
            ends.append(cuts[[first, -1 - last]])
        return np.transpose(ends)[..., None]

    @cached_property
    def _scales(self) -> np.ndarray:
        """A typical size for each part of a state, so that the accuracy is free of units."""
        start, widths = self._start, self._support[1] - self._support[0]
        (potential,) = self._sample(self._potential, start.places, np.zeros(()))
        potential = abs(potential - np.average(potential, weights=start.masses))
        kinetic = (self.inverse_masses * start.momenta**2).sum(axis=0) / 2
        crossing = (widths / self.data.configuration.final_time) ** 2 / self.inverse_masses
        energy = max(np.average(kinetic + potential, weights=start.masses), _JUMP * crossing.max())
        return np.vstack([widths, np.sqrt(2 * energy / self.inverse_masses), [energy]])

    @cached_property
    def _potential(self) -> list[Formula]:
        return [Formula(self.data.problem.data["potential"].tree(self.data.given))]

    @cached_property
    def _slopes(self) -> list[Formula]:
        """The potential's derivatives along each axis, and then in time."""
        return _gradient(self._potential[0].tree({}), variables_for(self._axes))

    @cached_property
    def _survey(self) -> Survey:
        return self.data.survey(self.data.problem.data["potential"], self.data.given)

    @cached_property
    def _narrowest(self) -> np.ndarray:
        return self._survey.narrowest

    @cached_property
    def may_jump(self) -> bool:
        found = self._survey
        has_jumps = any(axis.jumps.size for axis in found.axes)
        return bool(has_jumps or found.has_curves or found.unseen or self._is_ring.any())

    @cached_property
    def _accuracy(self) -> float:
        found = self._survey
        is_rough = found.is_rough or found.unseen or self._potential[0].details("table")
        return _ROUGH_ACCURACY if is_rough else _SMOOTH_ACCURACY

    @cached_property
    def _axes(self) -> int:
        return self.data.problem.dimensions

    @cached_property
    def _ends(self) -> np.ndarray:
        return self.data.configuration.ends.T[..., None]

    @cached_property
    def _is_ring(self) -> np.ndarray:
        return np.array(self.data.configuration.rings)[:, None]


def _gradient(root: Node, names: Sequence[str]) -> list[Formula]:
    return [Formula(derivative(root, name)) for name in names]
