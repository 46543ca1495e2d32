"""The warnings that every solver gives about a finished row, and those about eigenstates."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxschro.formulas.features.survey import Survey, survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tables import Pieces
from jaxschro.notices import Code, Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.shapes import Array
from jaxschro.space.grid import Grid, make_grid
from jaxschro.spectrum.eigenstates import Eigenstates

OUTER = 0.02  # of the domain: mass that comes this near a wall is reflected
LEAST_UNBOUND = 1e-4  # of the mass; ten times what the split by energy can miss
_AT_WALLS = 1e-6  # of the mass, or of the initial value's peak: less is not worth a warning
_TABLE_FLOOR = 1e-6  # of the norm: likewise, for the effect of interpolating linearly
_TABLE_TIMES = 34  # at which that effect is sampled, if the potential is driven
_LEAK = 1e-3  # of the norm: likewise, for what absorbers return
_SMALL_NORM, _PART_OF_SMALL_NORM = 0.1, 0.01  # such a wave is solved to this part at least
_FEW_CORNERS = 1e-3  # a table whose median bend is below this part of the mean is meant as lines


class Contact(NamedTuple):
    """How a wave met the ends of its domain."""

    initial: float  # its first value at the walls, or its jump on a ring, over its largest
    mass: float  # the most that was in the `OUTER` part at ends with no absorber


def data_warnings(surveys: Mapping[str, Survey], doubt: str | None) -> list[Notice]:
    """`doubt` is about what the initial value is made of."""
    causes = [
        f"since the {name} cannot be seen whole: {found.unseen}"
        for name, found in surveys.items()
        if found.unseen
    ]
    causes += [f"through the initial value: {doubt}"] if doubt else []
    return [Notice(Code.UNSEEN, f"the bound is not assured, {cause}.") for cause in causes] + [
        notice for found in surveys.values() for notice in found.notices
    ]


def result_warnings(
    problem: Problem, row: Configuration, numbers: Mapping[str, Any], norm: float, contact: Contact
) -> list[Notice]:
    texts: list[tuple[Code, str]] = []
    tolerance = (row.adaptive and row.adaptive.tolerance) or 0
    if (leak := numbers.get("absorber_leak", 0)) > max(tolerance, _LEAK * norm):
        text = (
            f"a norm of about {leak:.1e} is reflected by the layers, passes them, or would be "
            "turned back by the potential inside them. The bound does not cover that. Widen them, "
            "or move them."
        )
        texts.append((Code.ABSORBER, text))
    if row.periodic:
        texts += _ring_warnings(problem, row, contact.initial)
    elif contact.initial > _AT_WALLS:
        text = "the initial data do not vanish at the walls, so convergence is slow."
        texts.append((Code.WALL_DATA, text))
    if row.boundary is None and contact.mass > _AT_WALLS * norm**2:
        text = (
            "mass reaches the walls and is reflected. Widen the domain or add an absorber; if "
            "walls are meant, set boundary = 'walls'."
        )
        texts.append((Code.WALLS, text))
    if numbers.get("bound", 0) >= norm > 0:
        text = "the bound exceeds the norm of the solution, so the result says nothing. "
        texts.append((Code.VACUOUS, f"{text}Refine in {numbers['dominant']}."))
    return problem.notices() + [Notice(*pair) for pair in texts]


def lowered_tolerance(tolerance: float, norm: float) -> float | None:
    """What takes the place of a tolerance so large that it was likely meant as part of the norm."""
    if not tolerance > norm / 2 > 0:
        return None
    return norm * min(tolerance, _PART_OF_SMALL_NORM if norm < _SMALL_NORM else 1 / 2)


def tolerance_warning(lowered: float, norm: float) -> Notice:
    cause = f"it is absolute, and the wave's norm is only {norm:.3g}"
    return Notice(Code.TOLERANCE, f"{cause}, so {lowered:.3g} was taken in its place.")


def unabsorbed_warning(
    unbound: float, norm: float, numbers: Mapping[str, Any], least: float = LEAST_UNBOUND
) -> list[Notice]:
    """`unbound` is the mass that is left with enough energy to reach a layer.

    It matters once it exceeds the `least` part of the mass, and the bar of what was absorbed.
    """
    absorbed = sum(max(numbers.get(name, 0), 0) for name in ("absorbed_left", "absorbed_right"))
    bound = numbers.get("bound", 0)
    if not unbound > max(2 * bound * (absorbed**0.5 + bound), least * norm**2):
        return []
    text = (
        f"a mass of up to {unbound:.2g} is still on its way out, so the absorbed masses are not "
        "yet the final reflection, transmission or yield. Run for longer."
    )
    return [Notice(Code.UNABSORBED, text)]


def table_warning(
    problem: Problem,
    row: Configuration,
    grid: Grid,
    samples: Array,
    bound: float | None,
    entry: tuple[int, int] = (0, 0),
) -> list[Notice]:
    """A smooth curve that is interpolated linearly is another problem than the one meant.

    `samples` are those of the wave that this `entry` of the potential acts on.
    """
    masses, scale = grid.weights * np.abs(samples) ** 2, float(problem.coefficients(row.values)[1])
    # Multiples of the golden ratio avoid the knots of a table in time.
    t = row.final_time * (np.arange(_TABLE_TIMES if problem.time_dependent else 1) * 0.618034 % 1)
    for gap in _interpolation_gaps(problem.entries[entry], row, grid.x[..., None], t):
        effect = row.final_time * scale * np.sqrt(np.tensordot(masses, abs(gap) ** 2)).mean()
        if effect > max(bound or 0, _TABLE_FLOOR * np.sqrt(masses.sum())):
            return [_interpolated_linearly("solution", effect)]
    return []


def level_warnings(problem: Problem, row: Configuration, found: Eigenstates) -> list[Notice]:
    """Those that a run would give about the problem, for its eigenstates."""
    (a, *_, b), potential = row.cuts, problem.data["potential"]
    seen = survey(potential, row.values, (a, b), row.final_time)
    grid = make_grid(np.union1d(found.waves[0].nodes, seen.x.cuts), 6)
    masses, warnings = grid.weights * found.states(grid.x) ** 2, list(seen.notices)
    for gap in _interpolation_gaps(potential, row, grid.x):
        if ((shifts := abs(np.sum(masses * gap.real, axis=(1, 2)))) > found.bounds).any():
            warnings.append(_interpolated_linearly("levels", shifts.max()))
            break
    if row.periodic:
        warnings += _ring_warnings(problem, row, 0.0)
    is_outer = np.abs(grid.x - (a + b) / 2) > (0.5 - OUTER) * (b - a)
    # A pole at a wall is the origin of a radial problem, where the wall is meant.
    is_outer &= np.isfinite(potential.sample(row.values, np.where(grid.x < (a + b) / 2, a, b)))
    if row.boundary is None and masses[:, is_outer].sum(axis=1).max() > _AT_WALLS:
        text = (
            "the states reach the walls, which raises their levels. Widen the domain; if walls "
            "are meant, set boundary = 'walls'."
        )
        warnings.append(Notice(Code.WALLS, text))
    return warnings + problem.notices()


def _interpolation_gaps(
    potential: Formula, row: Configuration, x: Array, t: Array | float = 0.0
) -> Iterator[np.ndarray]:
    """For each smooth curve that is interpolated linearly, how a cubic would move the potential."""
    for table in (table for table in potential.details("table") if not table.cubic):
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


def _ring_warnings(problem: Problem, row: Configuration, initial_gap: float) -> list[Notice]:
    names = ["initial value"] if initial_gap > _AT_WALLS else []
    x, t = np.linspace(row.cuts[0], row.cuts[-1], 65)[:, None], np.linspace(0, row.final_time, 17)
    for name in (name for name in problem.data if name.startswith(("potential", "source"))):
        values = problem.data[name].sample(row.values, x, t)
        if abs(values[0] - values[-1]).max() > _AT_WALLS * abs(values).max():
            names.append(name)
    return [
        Notice(Code.RING, f"the {name} differs at the two ends, so it jumps where they meet.")
        for name in names
    ]
