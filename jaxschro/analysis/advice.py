"""The warnings that every solver gives about a finished row, and those about eigenstates."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxschro.columns import ABSORBED_MASSES
from jaxschro.coordinates import Positions, by_axis, mesh_of, with_last_axis
from jaxschro.formulas.features.survey import Survey, survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tables import Pieces
from jaxschro.notices import Code, Concerns, Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups
from jaxschro.shapes import Array
from jaxschro.space.grid import Grid
from jaxschro.space.probes import Probes, probes_on
from jaxschro.spectrum.eigenstates import Eigenstates

OUTER = 0.02  # of the domain: mass that comes this near a wall is reflected
LEAST_UNBOUND = 1e-4  # of the mass; ten times what the split by energy can miss
LEAST_YIELD = 1e-10  # likewise on coupled surfaces, where a weak pulse lifts little
_AT_WALLS = 1e-6  # of the mass, or of the initial value's peak: less is not worth a warning
_TABLE_FLOOR = 1e-6  # of the norm: likewise, for the effect of interpolating linearly
_TABLE_TIMES = 34  # at which that effect is sampled, if the potential is driven
_LEAK = 1e-3  # of the norm: likewise, for what absorbers return
_SMALL_NORM, _PART_OF_SMALL_NORM = 0.1, 0.01  # such a wave is solved to this part at least
_FEW_CORNERS = 1e-3  # a table whose median bend is below this part of the mean is meant as lines


class Contact(NamedTuple):
    """How each wave met the ends of its domain."""

    initial: Any  # by the axis: its first value at the walls, or its jump on a ring, over its peak
    mass: Any  # the most that was in the `OUTER` part at ends with no absorber


def data_warnings(surveys: Mapping[str, Survey], doubt: str | None) -> list[Notice]:
    """The warnings from the search of the data, and from any `doubt` about the initial value."""
    causes = [
        f"since the {name} cannot be seen whole: {found.unseen}"
        for name, found in surveys.items()
        if found.unseen
    ]
    if doubt:
        causes.append(f"through the initial value: {doubt}")
    unseen = [Notice(Code.UNSEEN, f"the bound is not assured, {cause}.") for cause in causes]
    return unseen + [notice for found in surveys.values() for notice in found.notices]


def result_warnings(
    problem: Problem, rows: Rows, numbers: Mapping[str, Any], norms: np.ndarray, contact: Contact
) -> Concerns:
    """The warnings about layers, walls, rings and a bound that says nothing.

    The `numbers` and the `contact` have an entry for each row, or one for all.
    """
    row, every = rows.first, np.arange(len(rows))

    def where(holds: Any) -> list[int]:
        return every[np.broadcast_to(holds, every.shape)].tolist()

    yield from ((every, notice) for notice in problem.notices())
    tolerances = rows.setting(lambda row: (row.adaptive and row.adaptive.tolerance) or 0)
    leaks = np.broadcast_to(numbers.get("absorber_leak", 0), every.shape)
    for place in where(leaks > np.maximum(tolerances, _LEAK * norms)):
        text = (
            f"a norm of about {leaks[place]:.1e} is reflected by the layers, passes them, or would "
            "be turned back by the potential inside them. The bound does not cover that. Widen "
            "them, or move them."
        )
        yield [place], Notice(Code.ABSORBER, text)
    text = "the initial data do not vanish at the walls, so convergence is slow."
    for is_ring, at_ends in zip(
        row.rings, np.reshape(contact.initial, (len(row.rings), -1)), strict=True
    ):
        notice = _jump_on_a_ring("initial value") if is_ring else Notice(Code.WALL_DATA, text)
        yield where(at_ends > _AT_WALLS), notice
    if any(row.rings):
        used = {name for datum in _equation_data(problem).values() for name in datum.names}
        for alike in groups(rows.labels(used & rows.values.keys(), lambda row: row.final_time)):
            yield from ((alike, notice) for notice in _ring_warnings(problem, rows[alike[0]]))
    if any(span.boundary is None for span in row.spans):
        text = (
            "mass reaches the walls and is reflected. Widen the domain or add an absorber; if "
            "walls are meant, set boundary = 'walls'."
        )
        yield where(contact.mass > _AT_WALLS * norms**2), Notice(Code.WALLS, text)
    is_vacuous = (numbers.get("bound", 0) >= norms) & (norms > 0)
    for dominant in ("space", "time"):
        text = "the bound exceeds the norm of the solution, so the result says nothing. "
        places = where(is_vacuous & (numbers.get("dominant") == dominant))
        yield places, Notice(Code.VACUOUS, f"{text}Refine in {dominant}.")


def usable_tolerance(tolerance: Any, norm: Any) -> Any:
    """The tolerance, lowered where it is so large that it was likely meant as a relative one."""
    part = np.minimum(tolerance, np.where(norm < _SMALL_NORM, _PART_OF_SMALL_NORM, 1 / 2))
    return np.where((tolerance > norm / 2) & (norm > 0), norm * part, tolerance)


def tolerance_warning(lowered: float, norm: float) -> Notice:
    cause = f"it is absolute, and the wave's norm is only {norm:.3g}"
    return Notice(Code.TOLERANCE, f"{cause}, so {lowered:.3g} was taken in its place.")


def unabsorbed_warnings(
    unbound: np.ndarray, norms: Any, numbers: Mapping[str, Any], least: float = LEAST_UNBOUND
) -> Concerns:
    """Warns of the `unbound` mass, which is left with enough energy to reach a layer.

    It matters once it exceeds the `least` part of the mass, and the bar of what was absorbed.
    """
    absorbed = sum(np.maximum(numbers.get(name, 0), 0) for name in ABSORBED_MASSES[:-1])
    bound = numbers.get("bound", 0)
    telling = np.maximum(2 * bound * (absorbed**0.5 + bound), least * norms**2)
    for place in np.flatnonzero(unbound > telling):
        text = (
            f"a mass of up to {unbound[place]:.2g} is still on its way out, so the absorbed masses "
            "are not yet the final reflection, transmission or yield. Run for longer."
        )
        yield [place], Notice(Code.UNABSORBED, text)


def table_warning(
    problem: Problem,
    row: Configuration,
    grid: Grid | Probes,
    samples: Array,
    bound: float | None,
    *,
    entry: tuple[int, int] = (0, 0),
) -> list[Notice]:
    """A smooth curve that is interpolated linearly is another problem than the one meant.

    `samples` are those of the wave that this `entry` of the potential acts on.
    """
    masses = grid.weights * np.abs(samples) ** 2
    scale = float(problem.coefficients(row.values)[1])
    # Multiples of the golden ratio avoid the knots of a table in time.
    t = row.final_time * (np.arange(_TABLE_TIMES if problem.time_dependent else 1) * 0.618034 % 1)
    for gap in _interpolation_gaps(problem.entries[entry], row, with_last_axis(grid.x), t):
        residuals = np.sqrt(np.tensordot(masses, abs(gap) ** 2, masses.ndim))
        effect = row.final_time * scale * residuals.mean()
        if effect > max(bound or 0, _TABLE_FLOOR * np.sqrt(masses.sum())):
            return [_interpolated_linearly("solution", effect)]
    return []


def level_warnings(problem: Problem, row: Configuration, found: Eigenstates) -> list[Notice]:
    """The warnings that a run would give about the problem, worded for its eigenstates."""
    potential, first = problem.data["potential"], found.waves[0]
    seen = survey(potential, row.values, row.domain, row.final_time)
    cuts = zip(by_axis(first.places), by_axis(seen.tame), strict=True)
    probes = probes_on(tuple(np.union1d(*both) for both in cuts), 6)
    densities = np.moveaxis(found.states(probes.x) ** 2, 0, -1)
    warnings = list(seen.notices)
    for gap in _interpolation_gaps(potential, row, probes.x):
        shifts = abs(probes.integral(densities * gap.real[..., None]))
        if (shifts > found.bounds).any():
            warnings.append(_interpolated_linearly("levels", shifts.max()))
            break
    warnings += _ring_warnings(problem, row)
    is_outer = _is_near_unmeant_walls(potential, row, probes)
    if probes.integral(densities * is_outer[..., None]).max() > _AT_WALLS:
        text = (
            "the states reach the walls, which raises their levels. Widen the domain; if walls "
            "are meant, set boundary = 'walls'."
        )
        warnings.append(Notice(Code.WALLS, text))
    return warnings + problem.notices()


def _is_near_unmeant_walls(potential: Formula, row: Configuration, probes: Probes) -> np.ndarray:
    is_outer = np.zeros(probes.weights.shape, bool)
    for axis, span in enumerate(row.spans):
        if span.boundary is not None:
            continue
        (a, b), x = span.ends, list(by_axis(probes.x))
        is_near = np.abs(x[axis] - (a + b) / 2) > (0.5 - OUTER) * (b - a)
        # A pole at a wall is the origin of a radial problem, where the wall is meant.
        x[axis] = np.where(x[axis] < (a + b) / 2, a, b)
        is_outer |= is_near & np.isfinite(potential.sample(row.values, tuple(x)))
    return is_outer


def _interpolation_gaps(
    potential: Formula, row: Configuration, x: Positions, t: Array | float = 0.0
) -> Iterator[np.ndarray]:
    """For each smooth curve that is interpolated linearly, how a cubic would move the potential."""
    for table in potential.details("table"):
        if table.cubic:
            continue
        bends = abs(np.diff(table.coefficients[0]))
        if bends.size >= 4 and np.median(bends) > _FEW_CORNERS * bends.mean():
            cubic = potential.with_detail(table, Pieces(table.x, table.values, cubic=True))
            yield cubic.sample(row.values, x, t) - potential.sample(row.values, x, t)


def _interpolated_linearly(what: str, effect: float) -> Notice:
    return Notice(
        Code.TABLE,
        "the potential is interpolated linearly, and the bound is for that. If it is a smooth "
        f'curve, this moves the {what} by about {effect:.2g}; use interpolation = "cubic".',
    )


def _ring_warnings(problem: Problem, row: Configuration) -> Iterator[Notice]:
    if not any(row.rings):
        return
    lines = [np.linspace(a, b, 65 if len(row.spans) < 3 else 17) for a, b in row.ends]
    x, t = with_last_axis(mesh_of(lines)), np.linspace(0, row.final_time, 17)
    for name, datum in _equation_data(problem).items():
        values = datum.sample(row.values, x, t)
        jumps = (
            np.diff(values.take([0, -1], axis), axis=axis) for axis in np.flatnonzero(row.rings)
        )
        if max(abs(jump).max() for jump in jumps) > _AT_WALLS * abs(values).max():
            yield _jump_on_a_ring(name)


def _equation_data(problem: Problem) -> dict[str, Formula]:
    data = problem.data
    return {name: data[name] for name in data if name.startswith(("potential", "source"))}


def _jump_on_a_ring(name: str) -> Notice:
    return Notice(Code.RING, f"the {name} differs at the two ends, so it jumps where they meet.")
