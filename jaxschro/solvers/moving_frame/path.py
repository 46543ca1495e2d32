"""The classical path, as a polynomial on each of some pieces of time.

An error in the path costs only efficiency, because its speed and acceleration are exact
derivatives of its position.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import polynomial

from jaxschro.formulas.features.survey import survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tables import Pieces
from jaxschro.formulas.tree import Node, apply, as_node, variable
from jaxschro.space.grid import gauss_rule, make_grid

_FIT_POINTS = 10  # the force is interpolated at so many points of each piece
_MOST_EVALUATIONS = 50_000  # of the force; a path that needs more ends where it has got to
_DEEPEST_SUM = 12  # how deep into nested sums a constant term is looked for
_ROUNDING = 2e-16  # of one operation
_ACTION_POINTS = 14, 20  # two Gauss rules, whose difference estimates the action's error
_STENCIL = 2e-4  # the step of the differences, as a part of the domain; it suits order 4
_PATH_ACCURACY, _FLOW_ACCURACY = 3e-11, 1e-4  # the flow only sizes the window, so it may be rough


@dataclass(frozen=True, eq=False)
class Path:
    potential: Formula  # real, of x and t alone
    mass: float
    position: Pieces
    speed: Pieces
    acceleration: Pieces
    flow: np.ndarray  # (knots, 2, 2): how a change of the first position and momentum grows

    @property
    def knots(self) -> np.ndarray:
        return self.position.breaks

    def seen_potential(self, potential: Formula) -> Node:
        """`V(q + y, t) - V(q, t) + m q'' y`, with `x` standing for `y`."""
        y, t = variable("x"), variable("t")
        q = apply("table", t, detail=self.position)
        inertial = self.mass * apply("table", t, detail=self.acceleration) * y
        return potential.tree({"x": q + y}) - self.potential.tree({"x": q}) + inertial

    def action(self, times: np.ndarray) -> tuple[np.ndarray, float]:
        """Returns `∫ m q'² / 2 - V(q, t)` up to each time, and a bound on its error."""
        on_path = self.potential.tree({"x": apply("table", variable("t"), detail=self.position)})
        # The potential may have a narrow feature that the path's own steps passed over.
        tame = survey(Formula(on_path), {}, (0.0, 1.0), float(self.knots[-1])).t.cuts
        cuts = np.union1d(self.knots, tame)
        cuts = np.union1d(cuts[cuts < times.max()], times)
        cuts = np.union1d(cuts, (cuts[1:] + cuts[:-1]) / 2)
        if cuts.size < 2:
            cuts = np.array([0.0, 0.0])
        integrals, size = [], 0.0
        for points in _ACTION_POINTS:
            grid = make_grid(cuts, points)
            q, speed = (table.evaluate(np, grid.x) for table in (self.position, self.speed))
            kinetic, potential = self.mass * speed**2 / 2, self.potential.sample({}, q, grid.x)
            integrals.append(np.sum(grid.weights * (kinetic - potential), axis=1))
            size = float(np.sum(grid.weights * (kinetic + np.abs(potential))))
        # The pieces of q meet only to rounding, and so does x - q.
        size += self.knots.size * self.mass * float(np.abs(speed).max() * np.abs(q).max())
        totals = np.cumsum(np.append(0, integrals[1]).astype(np.longdouble)).astype(float)
        error = 4 * _ROUNDING * size + float(np.abs(integrals[0] - integrals[1]).sum())
        return totals[np.searchsorted(cuts, times)], error


@lru_cache(maxsize=32)
def classical_path(
    potential: Formula,
    mass: float,
    start: tuple[float, float],
    domain: tuple[float, float],
    cuts: tuple[float, ...],
) -> Path | None:
    """Follows a position and a momentum until the last of the `cuts`, or out of the domain."""
    from scipy.integrate import solve_ivp

    length, end, evaluations = domain[1] - domain[0], cuts[-1], 0
    given_up: list[float] = []  # the time at which the path became too costly
    whole, potential = potential, Formula(_without_offset(potential.tree({})))
    offsets = _STENCIL * length * np.arange(-2, 3)
    stencils = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
    slope, curvature = stencils / offsets[3] ** np.array([[1], [2]])
    # The state is the position, the speed, and the four entries of the flow.
    units = np.array([length, length / end, 1, end, 1 / end, 1])

    def rates(t: float, state: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        values = np.nan_to_num(potential.sample({}, state[0] + offsets, t)) / mass
        values = values - values[2]
        stiffness = curvature @ values
        return np.array([state[1], -slope @ values, *state[4:], *(-stiffness * state[2:4])])

    def goes_on(t: float, state: np.ndarray) -> float:
        if evaluations >= _MOST_EVALUATIONS and not given_up:
            given_up.append(t)
        return min(state[0] - domain[0], domain[1] - state[0], *(last - t for last in given_up))

    goes_on.terminal = True  # type: ignore[attr-defined]
    state = np.array([start[0], start[1] / mass, 1, 0, 0, 1])
    knots, flows, fits = [0.0], [state[2:]], []
    fractions = gauss_rule(_FIT_POINTS)[0]
    powers = polynomial.polyvander(fractions, _FIT_POINTS - 1)
    tolerances = np.repeat([_PATH_ACCURACY, _FLOW_ACCURACY], [2, 4]) * units
    for first, last in zip(cuts[:-1], cuts[1:], strict=True):
        margin = 1e-12 * (last - first)  # so that a jump in time is read from this side
        solved = solve_ivp(
            lambda t, y, a=first + margin, b=last - margin: rates(min(max(t, a), b), y),
            (first, last),
            state,
            "DOP853",
            rtol=_PATH_ACCURACY,
            atol=tolerances,
            dense_output=True,
            events=goes_on,
        )
        if solved.t.size < 2 or not np.isfinite(solved.y).all():
            break
        times = solved.t[:-1, None] + np.diff(solved.t)[:, None] * fractions
        places = solved.sol(times.ravel())[0].reshape(times.shape)
        values = potential.sample({}, places[..., None] + offsets, times[..., None])
        accelerations = -(values - values[..., 2:3]) @ slope / mass
        fits += list(np.linalg.solve(powers, accelerations.T).T)  # An inverse would lose 6 digits.
        knots += list(solved.t[1:])
        flows += list(solved.y[2:, 1:].T)
        state = solved.y[:, -1]
        if solved.status:
            break
    if not fits or not np.isfinite(fits).all():
        return None
    q, speed, acceleration = _integrated(np.array(knots), np.array(fits), start[0], start[1] / mass)
    in_momenta = np.reshape(flows, (-1, 2, 2)) * np.array([[1, 1 / mass], [mass, 1]])
    return Path(whole, mass, q, speed, acceleration, in_momenta)


def _without_offset(root: Node, depth: int = 0) -> Node:
    """Drops constant terms. They exert no force, but their rounding would swamp the slope."""
    if root.operation not in ("add", "subtract") or depth == _DEEPEST_SUM:
        return as_node(0) if root.is_constant else root
    return apply(root.operation, *(_without_offset(term, depth + 1) for term in root.operands))


def _integrated(
    knots: np.ndarray, fits: np.ndarray, first_position: float, first_speed: float
) -> list[Pieces]:
    """Returns the position, the speed and the acceleration.

    `fits` are the acceleration's coefficients on each piece, in the fraction of that piece.
    """
    lengths = np.diff(knots)

    def integral(coefficients: np.ndarray, first: float) -> np.ndarray:
        raised = polynomial.polyint(coefficients)
        raised[0] = np.cumsum([first, *polynomial.polyval(lengths, raised, tensor=False)])[:-1]
        return raised

    acceleration = (fits / lengths[:, None] ** np.arange(_FIT_POINTS)).T
    speed = integral(acceleration, first_speed)
    motion = integral(speed, first_position), speed, acceleration
    return [Pieces.of_polynomials(knots, table[::-1].copy()) for table in motion]
