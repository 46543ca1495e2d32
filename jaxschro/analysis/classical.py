"""The limit ε → 0, as sums over rays: the density, the current, regions and observables."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from jaxschro.analysis.rays import Flow, Rays, has_action, missing_for_rays
from jaxschro.analysis.regions import ends_of_regions
from jaxschro.coordinates import COORDINATES, as_positions
from jaxschro.errors import InputError
from jaxschro.formulas.formula import Formula, OfMomentum
from jaxschro.inputs.row_data import RowData
from jaxschro.notices import Code, Notice
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups
from jaxschro.problem.settings import configure_rows
from jaxschro.results.block import Block
from jaxschro.results.description import Description
from jaxschro.results.status import Ending
from jaxschro.space.ends import boxes

# On a line. A density is taken between neighbouring rays, while an integral needs far fewer.
_FOR_A_DENSITY, _FOR_AN_INTEGRAL = 2**15, 2**11


def semiclassical_limit(
    problem: Problem, x: ArrayLike, t: float, values: Mapping[str, float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The density and the current as ε → 0, summed over the classical rays that arrive at `x`.

    Walls reflect the rays, and a ring wraps them. At a caustic the limit is infinite.

    Args:
        problem: One of one dimension, with a smooth real potential, which may depend on time. Its
            initial value is an `amplitude` and a `phase` that do not depend on ε.
        x: Places, in an array of any shape.
        t: Any time.
        values: Numbers that replace parameters of the problem.

    Raises:
        InputError: If the problem does not suit, or if the rays meet a jump of the potential.

    Example:
        >>> import jaxschro
        >>> well = jaxschro.Problem((-9, 9), 1, eps=1, potential="x**2 / 2", amplitude="exp(-x**2)")
        >>> density, current = jaxschro.semiclassical_limit(well, [0.0], t=1.0471976)
        >>> density.round(4)
        array([2.])
    """
    if missing := missing_for_limit(problem):
        raise InputError(f"the semiclassical limit needs {missing}.")
    with about("t"):
        t = checks.number(t)
    given = {
        name: [value] for name, value in (values or {}).items() if name in problem.definitions.given
    }
    row = configure_rows(problem, {"cells": 64, "steps": 64}, [given] if given else []).first
    return limit_of(problem, row, np.asarray(x, float), t)


def missing_for_limit(problem: Problem) -> str | None:
    """What the limits of the density and the current need, and the problem lacks."""
    if missing := missing_for_rays(problem):
        return missing
    start = (problem.data[name] for name in ("amplitude", "phase") if name in problem.data)
    if any(has_action(problem, formula) for formula in start):
        return "an amplitude and a phase that do not depend on eps"
    return "one dimension" if problem.dimensions > 1 else None


def limit_of(
    problem: Problem, row: Configuration, x: np.ndarray, t: float
) -> tuple[np.ndarray, np.ndarray]:
    """The density and the current. Each run of rays that keep their order adds to them."""
    flow = Flow(RowData.of(problem, row), _FOR_A_DENSITY)
    if flow.data.norm == 0:
        return np.zeros(x.shape), np.zeros(x.shape)
    (rays,) = flow.at([t])
    places, momenta, masses = rays.places[0], rays.momenta[0], rays.masses
    widths, velocities = np.gradient(places), flow.inverse_masses.item() * momenta
    density, current = np.zeros((2, *x.shape))
    for branch in np.split(np.arange(places.size), np.flatnonzero(np.diff(widths > 0)) + 1):
        branch = branch if widths[branch[0]] > 0 else branch[::-1]
        for y in _turns(x, places[branch], row.circumference):
            reaching = np.interp(y, places[branch], masses[branch], left=0, right=0)
            term = reaching / np.interp(y, places[branch], abs(widths[branch])).clip(1e-300)
            density += term
            current += term * np.interp(y, places[branch], velocities[branch])
    return density, current


def _turns(x: np.ndarray, places: np.ndarray, circumference: float | None) -> Iterator[np.ndarray]:
    """The copies of `x` that may lie among these ascending places."""
    if circumference is None:
        yield x
        return
    for turn in range(int((places[-1] - places[0]) // circumference) + 1):
        yield places[0] + (x - places[0]) % circumference + turn * circumference


def curves_of_rays(problem: Problem, row: Configuration, times: Sequence[float]) -> list[Rays]:
    """The rays at each of the times, wrapped onto the domain, for pictures of phase space."""
    flow = _checked_flow(problem, row)
    return [rays._replace(places=flow.on_domain(rays.places)) for rays in flow.at(times)]


def require_rays(problem: Problem, rows: Rows) -> None:
    """Raises `InputError` if the problem has no rays, or if they meet a jump.

    Where the rows have different rays, those that meet a jump get a warning instead.
    """
    flow = _checked_flow(problem, rows.first)
    if len(_sharing_rays(problem, rows)) == 1 and flow.may_jump:
        list(flow.at([rows.first.final_time]))


def _checked_flow(problem: Problem, row: Configuration) -> Flow:
    if missing := missing_for_rays(problem):
        raise InputError(f"rays need {missing}.")
    return Flow(RowData.of(problem, row), _FOR_AN_INTEGRAL)


def classical_values(
    problem: Problem,
    block: Block,
    description: Description,
    observables: Mapping[str, Sequence[Formula]],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], list[tuple[np.ndarray, Notice]]]:
    """By column: the final values, and those of the observables at all times. And any warnings."""
    rows, columns, concerns = block.rows, description.names.classical, []
    series = {columns[name]: np.full(block.times.shape, np.nan) for name in observables}
    final = {column: np.full(len(rows), np.nan) for column in columns.values()}
    for alike in _sharing_rays(problem, rows):
        sharing = rows.take(alike)
        flow = Flow(RowData.of(problem, rows[alike[0]]), _FOR_AN_INTEGRAL)
        times = block.times[alike[0]].tolist()
        try:
            for index, rays in enumerate(flow.at(times)):
                for name, (formula,) in observables.items():
                    means = _means(formula, flow, rays, times[index], sharing)
                    series[columns[name]][alike, index] = means
        except (InputError, Ending) as error:
            concerns.append((alike, Notice(Code.RAYS, str(error))))
            continue
        for answer, masses in _region_masses(flow, rays, description, sharing):
            final[columns[answer]][alike] = masses
    return final | {column: values[:, -1] for column, values in series.items()}, series, concerns


def _sharing_rays(problem: Problem, rows: Rows) -> list[np.ndarray]:
    """Rays do not depend on ε unless the data do, so a sweep over it follows them once."""
    data = (formula for name, formula in problem.data.items() if name != "exact")
    names = {name for formula in data for name in formula.names} - COORDINATES
    labels = rows.labels(names, lambda row: (row.all_cuts, *row.saved_times))
    # The masses of a sweep over ħ differ by rounding.
    return groups(labels, *np.log(rows.alphas / rows.hbar).round(12))


def _means(formula: Formula, flow: Flow, rays: Rays, t: float, rows: Rows) -> np.ndarray:
    points = rays.momenta if isinstance(formula, OfMomentum) else flow.on_domain(rays.places)
    return rows.each(
        lambda row: formula.sample(row.values, as_positions(list(points)), t) @ rays.masses,
        rows.labels(formula.names - COORDINATES),
    )


def _region_masses(
    flow: Flow, rays: Rays, description: Description, rows: Rows
) -> Iterator[tuple[str, np.ndarray]]:
    """The column and the rows' masses for each region of space, and then of momentum."""
    row, places = rows.first, flow.on_domain(rays.places)

    def within(points: np.ndarray, unwrapped: np.ndarray, box: np.ndarray) -> float:
        """On a line a ray stands for the stretch to its neighbours, which an end may cut."""
        widths = abs(np.gradient(unwrapped, axis=1)) if len(points) == 1 else np.zeros(1)
        lower, upper = (
            ((end[:, None] - points) / widths.clip(1e-300)).clip(-0.5, 0.5) for end in box.T
        )
        return rays.masses @ (upper - lower).prod(axis=0)

    def in_space(ends: np.ndarray) -> float:
        parts = np.reshape([*boxes(ends.tolist(), row.ends.tolist(), row.rings)], (-1, *ends.shape))
        parts = np.where((parts - row.ends) * [-1, 1] >= 0, [-np.inf, np.inf], parts)
        return sum(within(places, rays.places, box) for box in parts)

    in_momentum = partial(within, rays.momenta, rays.momenta)
    for columns, regions, mass in (
        ([f"mass_{name}" for name in description.regions], description.regions, in_space),
        (description.momenta, description.momentum_regions, in_momentum),
    ):
        for column, region in zip(columns, regions.values(), strict=True):
            ends = ends_of_regions([region], rows)[:, 0]
            distinct, which = np.unique(ends, axis=0, return_inverse=True)
            yield column, np.array(list(map(mass, distinct)))[which]
