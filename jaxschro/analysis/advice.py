"""Warnings about a finished run. Each is `code: explanation`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxschro.accounting.misfit import OUTER, MisfitTotals
from jaxschro.formulas.features.survey import Partition, survey
from jaxschro.formulas.tables import Pieces
from jaxschro.notices import Code, Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.shapes import Array, Values
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.grid import make_grid
from jaxschro.spectrum.eigenstates import Eigenstates

_NEGLIGIBLE = 0.1  # of the error estimate
_WALL_FRACTION = 1e-6
LEAST_UNBOUND = 1e-4  # of the mass; the split by energy is no sharper
_TABLE_FLOOR = 1e-6  # of the norm
_LEAK = 1e-3  # of the norm
_ROUNDING = 1e-10  # of the norm


def data_warnings(
    setup: Setup, misfit_totals: MisfitTotals, numbers: Mapping[str, Any], norm: float
) -> list[Notice]:
    warnings = [
        Notice(
            Code.UNSEEN,
            f"the bound is not assured, since the {name} cannot be seen whole: {found.unseen}.",
        )
        for name, found in setup.surveys.items()
        if found.unseen
    ]
    if setup.data.doubt:
        warnings.append(
            Notice(
                Code.UNSEEN,
                f"the bound is not assured, through the initial value: {setup.data.doubt}.",
            )
        )
    adaptive, misfit = setup.configuration.adaptive, sum(misfit_totals.effects.values())
    estimate = (
        numbers["bound"] - misfit if "bound" in numbers else numbers.get("total", 1e-2 * norm)
    )
    # A run to a tolerance has made room for the misfit.
    allowed = (adaptive and adaptive.tolerance) or max(
        _NEGLIGIBLE * min(estimate, norm or estimate), _ROUNDING * norm
    )
    for cause, (_, place) in misfit_totals.worst.items():
        if not misfit_totals.effects[cause] <= allowed:
            name, _, variable = cause.rpartition(" in ")
            warnings.append(
                Notice(
                    Code.UNRESOLVED,
                    f"the {'mesh does' if variable == 'x' else 'steps do'} not resolve "
                    f"the {name} near {variable} = {place:.5g}, so the bound is not assured. "
                    f"{_remedy(getattr(setup.surveys[name], variable), variable, place)}, or solve to "
                    "a tolerance.",
                )
            )
    notices = [notice for found in setup.surveys.values() for notice in found.notices]
    return warnings + list(dict.fromkeys(notices)) + setup.problem.notices()


def _remedy(partition: Partition, variable: str, place: float) -> str:
    rough = np.append(partition.jumps, partition.kinks)
    index = np.clip(np.searchsorted(partition.cuts, place), 1, partition.cuts.size - 1)
    around = partition.cuts[max(index - 2, 0) : index + 2]
    if np.isin(around, rough).any():
        nearest = np.sort(rough[np.argsort(abs(rough - place))[:4]])
        listed = ", ".join(f"{it:.15g}" for it in nearest) + ", ..." * (rough.size > nearest.size)
        return f"Add [{listed}] to {'breakpoints' if variable == 'x' else 'time_breakpoints'}"
    return "Use more cells" if variable == "x" else "Use shorter steps"


def table_warning(
    discretisation: Discretisation, samples: Array, bound: float | None
) -> list[Notice]:
    """A smooth curve that is interpolated linearly is another problem than the one meant."""
    for gap in _interpolation_gaps(
        discretisation.problem, discretisation.setup.data.values, discretisation.space.grid.x
    ):
        effect = (
            discretisation.configuration.final_time
            * float(discretisation.equation.scale)
            * discretisation.norm(gap * samples)
        )
        if effect > max(bound or 0, _TABLE_FLOOR * discretisation.norm(samples)):
            return [_interpolated_linearly("solution", float(effect))]
    return []


def level_warnings(
    problem: Problem, configuration: Configuration, found: Eigenstates
) -> list[Notice]:
    """Those that a run would give about the problem, for its eigenstates."""
    (a, *_, b), values = configuration.cuts, configuration.values
    seen = survey(problem.data["potential"], values, (a, b), configuration.final_time)
    grid = make_grid(np.union1d(found.waves[0].nodes, seen.x.cuts), 6)
    masses, warnings = grid.weights * found.states(grid.x) ** 2, list(seen.notices)
    for gap in _interpolation_gaps(problem, values, grid.x):
        if ((shifts := abs(np.sum(masses * gap.real, axis=(1, 2)))) > found.bounds).any():
            warnings.append(_interpolated_linearly("levels", float(shifts.max())))
            break
    if configuration.periodic:
        warnings += _ring_warnings(problem, configuration, 0.0)
    is_outer = np.abs(grid.x - (a + b) / 2) > (0.5 - OUTER) * (b - a)
    # A pole at a wall is the origin of a radial problem, where the wall is meant.
    walls = np.where(grid.x < (a + b) / 2, a, b)
    is_outer &= np.isfinite(problem.data["potential"].sample(values, walls))
    if configuration.boundary is None and masses[:, is_outer].sum(axis=1).max() > _WALL_FRACTION:
        warnings.append(
            Notice(
                Code.WALLS,
                "the states reach the walls, which raises their levels. Widen the domain; if "
                "walls are meant, set boundary = 'walls'.",
            )
        )
    return warnings + problem.notices()


def _interpolation_gaps(problem: Problem, values: Values, x: Array) -> Iterator[np.ndarray]:
    """For each smooth curve that is interpolated linearly, how a cubic would move the potential."""
    potential = problem.data["potential"]
    for table in (table for table in potential.details("table") if not table.cubic):
        bends = abs(np.diff(table.coefficients[0]))
        if bends.size < 4 or np.median(bends) <= 1e-3 * bends.mean():
            continue  # few corners: it is meant to be piecewise linear
        cubic = potential.with_detail(table, Pieces(table.x, table.values, cubic=True))
        yield cubic.sample(values, x) - potential.sample(values, x)


def _interpolated_linearly(what: str, effect: float) -> str:
    return Notice(
        Code.TABLE,
        "the potential is interpolated linearly, and the bound is for that. If it is a "
        f'smooth curve, this moves the {what} by about {effect:.2g}; use interpolation = "cubic".',
    )


def unabsorbed_warning(unbound: float, norm: float, bound: float | None) -> list[Notice]:
    """`unbound` is the mass that is left with enough energy to reach a layer."""
    if not unbound > max(2 * (bound or 0) * norm, LEAST_UNBOUND * norm**2):
        return []
    return [
        Notice(
            Code.UNABSORBED,
            f"a mass of about {unbound:.2g} is still on its way out, so absorbed_left and "
            "absorbed_right are not yet the reflection and the transmission. Run for longer.",
        )
    ]


def order_warning(setup: Setup) -> list[Notice]:
    asked = setup.configuration.order
    if asked in ("auto", setup.achieved_order):
        return []
    return [
        Notice(
            Code.ORDER,
            "with data that depend on time, the order is "
            f"{setup.achieved_order}, not {asked}. The error is often smaller than at that order all "
            "the same.",
        )
    ]


def warnings_for(
    setup: Setup,
    misfit_totals: MisfitTotals,
    numbers: Mapping[str, Any],
    norm: float,
    wall_value: float,
) -> list[Notice]:
    """`wall_value` is the initial value at the walls, relative to its largest."""
    warnings, configuration = [], setup.configuration
    tolerance = (configuration.adaptive and configuration.adaptive.tolerance) or 0
    if (leak := numbers.get("absorber_leak", 0)) > max(tolerance, _LEAK * norm):
        warnings.append(
            Notice(
                Code.ABSORBER,
                f"about {leak:.1e} in L² is reflected by the layers, passes them, or would "
                "be turned back by the potential inside them. The bound does not cover that. Widen "
                "them, or move them.",
            )
        )
    if configuration.periodic:
        warnings += _ring_warnings(setup.problem, configuration, wall_value)
    elif wall_value > _WALL_FRACTION:
        warnings.append(
            Notice(
                Code.WALL_DATA,
                "the initial data do not vanish at the walls, so convergence is slow.",
            )
        )
    if configuration.boundary is None and misfit_totals.wall_mass > _WALL_FRACTION * norm**2:
        warnings.append(
            Notice(
                Code.WALLS,
                "mass reaches the walls and is reflected. Widen the domain or add an absorber; "
                "if walls are meant, set boundary = 'walls'.",
            )
        )
    if numbers.get("bound", 0) >= norm > 0:
        warnings.append(
            Notice(
                Code.VACUOUS,
                "the bound exceeds the norm of the solution, so the result says nothing. "
                f"Refine in {numbers['dominant']}.",
            )
        )
    return warnings


def _ring_warnings(
    problem: Problem, configuration: Configuration, initial_gap: float
) -> list[Notice]:
    names, (a, *_, b) = ["initial value"] * (initial_gap > _WALL_FRACTION), configuration.cuts
    x, t = np.linspace(a, b, 65)[:, None], np.linspace(0, configuration.final_time, 17)
    for name in (name for name in ("potential", "source") if name in problem.data):
        values = problem.data[name].sample(configuration.values, x, t)
        names += [name] * bool(
            abs(values[0] - values[-1]).max() > _WALL_FRACTION * abs(values).max()
        )
    return [
        Notice(Code.RING, f"the {name} differs at the two ends, so it jumps where they meet.")
        for name in names
    ]


def shift_hint(mean_energy: float, energy_spread: float, numbers: Mapping[str, Any]) -> str | None:
    """The time error grows with the cube of the frequency, most of which a shift removes."""
    if abs(mean_energy) > 4 * energy_spread and numbers.get("dominant", "time") == "time":
        return 'energy_shift = "auto" would cut the time error a lot, at no cost.'
    return None
