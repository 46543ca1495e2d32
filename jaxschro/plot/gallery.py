"""The figures that fit a study, written into its folder."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxschro.analysis.advice import LEAST_UNBOUND
from jaxschro.analysis.classical import missing_for_limit
from jaxschro.errors import StorageError
from jaxschro.plot import boxes, fields, histories, maps, points, portraits, spectra, style, sweeps
from jaxschro.problem.problem import Problem
from jaxschro.results.description import Description
from jaxschro.results.orders import refinement_axis
from jaxschro.results.results import Results
from jaxschro.results.solution import Solution
from jaxschro.results.spectra import quantities_in
from jaxschro.results.status import Status
from jaxschro.storage.archive import replacing

_Panel = Callable[[Axes], object]
_Layout = tuple[str, Sequence[Sequence[_Panel]]]
_Drawing = tuple[str, Callable[[IO[bytes]], object]]
_MOST_SLICES = 4  # of a sweep over three axes or more, side by side


def write_figures(
    results: Results, folder: Path, warn: Callable[[str], None], problem: Problem | None = None
) -> Iterator[Path]:
    """Yields the files that were drawn. One that fails costs a warning, and none of the others.

    Without the `problem`, potentials are drawn only if the results can rebuild it.
    """
    for figures in (_of_study, partial(_of_last_row, problem=problem)):
        try:
            for name, write in figures(results):
                try:
                    with replacing(folder / name) as file:
                        write(file)
                    yield folder / name
                except StorageError:
                    raise
                except Exception as error:
                    warn(f"{name} could not be drawn: {error!r}")
                    (folder / name).unlink(missing_ok=True)  # it would show an earlier run
        except StorageError:
            raise
        except Exception as error:
            warn(f"some figures could not be laid out: {error!r}")


def _of_study(results: Results) -> Iterator[_Drawing]:
    for name, panels in _of_sweep(results):
        remarks = results.headline.remarks if name in ("sweep.png", "maps.png") else []
        caption = "\n".join([results.description.title, *remarks]).strip()
        yield name, partial(_write, caption, panels)


def _of_last_row(results: Results, problem: Problem | None) -> Iterator[_Drawing]:
    """The figures of the last row that has a solution."""
    runs = (results[index] for index in reversed(range(len(results))))
    solution = next((run for run in runs if run and run["steps"] and run.times), None)
    if solution is None:
        return
    row, description = solution.row, results.description
    swept = style.describe({name: row[name] for name in results.swept})
    remark = style.joined(swept, points.doubt_of(row), by="; ")
    caption = style.joined(description.title, remark, by="\n")
    if problem is None or not (
        problem.is_coupled or problem.dimensions > 1 or description.classical
    ):
        problem = description.rebuilt_problem()
    for name, panels in chain(
        _over_time(solution),
        _of_waves(solution, problem, is_classical=description.classical),
        _of_transforms(solution, description),
    ):
        yield name, partial(_write, caption, panels)
    if len(solution.outcome.waves) >= fields.ENOUGH_TIMES:
        yield "density.gif", partial(fields.animate, solution, problem=problem)


def _of_sweep(results: Results) -> Iterator[_Layout]:
    counts = [count for count in ("cells", "steps") if sweeps.refinement_series(results, count)]
    if counts:
        draw = partial(sweeps.convergence, results)
        yield "convergence.png", [[partial(draw, against=count) for count in counts]]
    if results.eps_powers:
        yield "sensitivity.png", [[partial(sweeps.sensitivity, results)]]
    if "eps" in results.swept and any(
        row.get("mean_unknowns") and row["status"] == Status.OK for row in results.rows
    ):
        yield "cost.png", [[partial(sweeps.cost, results)]]
    if sweeps.has_map(results):
        yield "bound-map.png", [[partial(sweeps.bound_map, results)]]
    columns = results.headline.names
    unabsorbed = results.description.names.ours["unabsorbed"]
    if unabsorbed in columns and _has_all_left(results):
        columns = [name for name in columns if name != unabsorbed]
    if columns and len(maps.longest_axes(results)) > 1:
        yield "maps.png", _heat_maps(results, columns)
    is_drawn = results.eps_powers or refinement_axis(results.axes, "cells") is not None
    if not (columns or is_drawn):
        columns = [name for name in ("bound", "error") if np.isfinite(results[name]).any()]
    if columns and len(results) > 1:
        panels = [partial(sweeps.curves, results, y=y) for y in _with_parts(results, columns)]
        yield "sweep.png", _in_rows(panels, 2 if results.description.surfaces else 3)


def _has_all_left(results: Results) -> bool:
    """Whether the layers took nearly all, so that what is left would be drawn as noise."""
    names = results.description.columns_of([*results.description.sides, "unabsorbed"])
    *absorbed, rest = (results[name] for name in names)
    return bool((rest < LEAST_UNBOUND * sum(absorbed)).all())


def _with_parts(results: Results, columns: list[str]) -> Sequence[str | list[str]]:
    """The surfaces of a quantity share a panel, unless a second swept axis needs the curves."""
    description = results.description
    if not (count := description.surfaces) or len(results.axes) > 1:
        return columns
    kinds = [description.populations[:count], description.populations[count:]]
    panels: list[list[str]] = []
    for name in columns:
        if not any(name in panel for panel in panels):
            group = next((kind for kind in kinds if name in kind), None)
            group = group or [*description.by_surface(name), name]  # parts take the first colours
            panels.append([part for part in group if part in columns])
    return panels


def _heat_maps(results: Results, quantities: list[str]) -> list[Sequence[_Panel]]:
    """With further axes, each quantity has a row of slices, from the first to the last."""
    up, across = sorted(maps.longest_axes(results)[:2])
    planes = maps.planes(results, across, up)
    shown = style.some_of(list(planes), _MOST_SLICES)
    panels = [
        partial(maps.of_plane, results, quantity=quantity, plane=plane, drawn=(across, up))
        for quantity in quantities
        for plane in shown
    ]
    return _in_rows(panels, len(shown)) if len(shown) > 1 else _in_rows(panels)


def _side_by_side(solution: Solution, draw: Callable[..., Axes]) -> list[_Panel]:
    """A panel for the run, and one for the uniform run that it was compared with."""
    runs = {"": solution}
    if solution.uniform:
        runs = {"adaptive": solution, "uniform, equal unknowns": solution.uniform}
    return [partial(_named, partial(draw, run), name) for name, run in runs.items() if run.times]


def _over_time(solution: Solution) -> Iterator[_Layout]:
    if solution.history.keys() & {"bound", "total", "error"}:
        yield "history.png", [_side_by_side(solution, histories.history)]
    if solution.meshes or (boxes.is_box(solution) and solution.history):
        efforts = histories.time_steps, histories.unknowns
        yield "effort.png", [[partial(draw, solution) for draw in efforts]]
    if solution.meshes:
        yield "mesh.png", [[partial(histories.mesh, solution)]]
    if solution.surfaces:
        diabatic = partial(histories.populations, solution)
        yield "populations.png", [[diabatic, partial(diabatic, adiabatic=True)]]
    if names := quantities_in(solution.observables)[2 * solution.surfaces :]:
        drawn = [partial(histories.expectation, solution, name=name) for name in names]
        yield "expectations.png", _in_rows(drawn, 2)


def _of_waves(
    solution: Solution, problem: Problem | None, *, is_classical: bool
) -> Iterator[_Layout]:
    if not (times := tuple(solution.outcome.waves)):
        return
    if boxes.is_box(solution):
        yield from _of_box(solution, problem, style.some_of(times, 4))
        return
    moments: dict[str, Callable[..., Axes]] = {"snapshots.png": fields.snapshot}
    if solution.surfaces and problem is not None:
        moments["surfaces.png"] = partial(fields.surfaces, problem=problem)
    if is_classical:
        moments["phase-space.png"] = partial(portraits.phase_space, problem=problem)
    for name, draw in moments.items():
        panels = [partial(draw, solution, t=t) for t in style.some_of(times, 4)]
        yield name, [panels[:2], panels[2:]] if len(panels) == 4 else [panels]
    limited = None
    if problem is not None and not missing_for_limit(problem):
        is_free = "phase" in problem.data and not problem.data["potential"].names & {"x", "t"}
        limited = problem if is_classical or is_free else None
    observables = (partial(draw, problem=limited) for draw in (fields.density, fields.current))
    yield "observables.png", [_side_by_side(solution, draw) for draw in observables]
    if len(times) >= fields.ENOUGH_TIMES:
        surfaces = range(solution.surfaces) or [None]
        panels = [partial(fields.density_map, solution, surface=j) for j in surfaces]
        yield "density-map.png", _in_rows(panels)


def _of_box(solution: Solution, problem: Problem | None, times: list[float]) -> Iterator[_Layout]:
    """With three axes, each time has a row of projections."""
    planes = boxes.planes_of(solution)
    draw = partial(fields.density, solution, problem=problem)
    panels = [partial(draw, t=t, plane=plane) for t in times for plane in planes]
    yield "snapshots.png", _in_rows(panels, max(2, len(planes)))
    current = partial(fields.current, solution, problem=problem)
    yield "observables.png", [[partial(fields.snapshot, solution), current]]


def _of_transforms(solution: Solution, description: Description) -> Iterator[_Layout]:
    regions = description.momentum_regions
    if (regions or boxes.is_box(solution)) and not solution.outcome.dropped:
        draw = partial(spectra.momentum, solution)
        last = partial(draw, t=solution.times[-1], regions=regions)
        yield "momenta.png", [[partial(draw, t=0), last]]
    if description.spectra and solution.outcome.status == Status.OK:
        draw = partial(spectra.spectrum, solution)
        yield "spectra.png", [[partial(draw, name=name)] for name in description.spectra]


def _in_rows(panels: Sequence[_Panel], width: int = 3) -> list[Sequence[_Panel]]:
    return [panels[start : start + width] for start in range(0, len(panels), width)]


def _named(draw: Callable[[Axes], Axes], name: str, ax: Axes) -> None:
    ax.set_title(style.joined(name, draw(ax).get_title()), fontsize="medium")


def _write(title: str, panels: Sequence[Sequence[_Panel]], file: IO[bytes]) -> None:
    rows, columns = len(panels), len(panels[0])
    figure = Figure(figsize=(1.4 + 5.2 * columns, 1.2 + 2.9 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    for row, draws in enumerate(panels):
        axes = [figure.add_subplot(grid[row, column]) for column in range(len(draws))]
        for ax, draw in zip(axes, draws, strict=True):
            draw(ax)
        # Panels that compare one quantity get one scale.
        if len({(ax.get_ylabel(), ax.get_yscale()) for ax in axes}) == 1 and not axes[0].images:
            limits = [ax.get_ylim() for ax in axes]
            for ax in axes:
                ax.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
    lines = (textwrap.fill(line, 70 * columns, max_lines=3) for line in title.split("\n"))
    figure.suptitle("\n".join(lines), parse_math=False, fontsize=11)
    figure.savefig(file, format="png", dpi=110)
