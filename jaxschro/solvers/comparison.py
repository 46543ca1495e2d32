"""The further runs that a row may ask for: a much better one, and a uniform one of equal size."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from jaxschro.analysis.errors import best_bound, errors_and_bars
from jaxschro.analysis.questions import Questions
from jaxschro.columns import COMPARED
from jaxschro.notices import Code, Notice
from jaxschro.problem.configuration import (
    FIRST_POINTS,
    MAX_CELLS,
    USUAL_MOST_POINTS,
    Adaptive,
    Configuration,
)
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups
from jaxschro.results.block import Block
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status
from jaxschro.solvers.choice import solve_alone
from jaxschro.solvers.interface import Context, needs_reference
from jaxschro.space.ends import cells_for
from jaxschro.space.fourier.series import Series
from jaxschro.space.wave import distances

_AIM, _ENOUGH = 0.01, 0.04  # the reference's bound, as a part of the error
_ENOUGH_FOR_ANSWERS = 0.25  # the same for an answer, whose bar is far above its true error
_ATTEMPTS = 3  # the first ones may only learn how small the error is
_LEAST_WORK, _WORK_FACTOR = 2e7, 30  # that the reference may take, beside the run's own
_LEAST_FOR_ANSWERS = 5e5  # likewise for a better one, beside the work of the reference before it
_NODES_AT_ONCE = 100_000  # of the waves that are compared, which bounds the memory


def run_keys(problem: Problem, rows: Rows) -> dict[str, float]:
    """Returns the work of the rows and their further runs, by the keys that report progress."""
    work: dict[str, float] = {}
    for alike in groups(rows.kinds):
        row = rows.settings[rows.kinds[alike[0]]]
        for end in _runs(problem, row):
            work |= dict.fromkeys(rows.keys[alike] + end, float(row.work))
    return work


def _runs(problem: Problem, row: Configuration) -> list[str]:
    """What each of a row's runs appends to its key."""
    ends = ["", "-uniform"] if row.adaptive and row.adaptive.compare_uniform else [""]
    if needs_reference(problem, row):
        ends += [f"{end}-reference-0" for end in ends]
    return ends


def with_comparisons(
    block: Block, problem: Problem, backend: str, context: Context, questions: Questions | None
) -> Iterator[Block]:
    """Adds what `reference = true` and `compare_uniform` ask for, row by row."""
    if all(len(_runs(problem, row)) == 1 for row in block.rows.settings):
        yield block
        return
    for place, key in enumerate(block.keys):
        outcome, reference = _with_error(block.outcome(place), problem, key, context)
        compared = Block.of(key, _with_twin(outcome, problem, key, backend, context))
        if reference is not None:
            compared = replace(compared, reference=Block.of(key, reference).at_the_end)
        if questions and questions.description.answers:
            compared = _fit_for_answers(compared, problem, context, questions)
        yield compared


def _fit_for_answers(
    block: Block, problem: Problem, context: Context, questions: Questions
) -> Block:
    """Answers may be far more accurate than their wave, and then need a better reference."""
    ours, (key,) = questions.at_the_end(problem, block), block.keys
    for attempt in range(_ATTEMPTS):
        if (reference := block.reference) is None or not reference.rows.first.adaptive:
            break
        measured = errors_and_bars(ours, questions.at_the_end(problem, reference)).values()
        share = np.fmin.reduce(
            [(errors / bars).item() for errors, bars in measured], initial=1 / _AIM
        )
        bound, best = reference.numbers["bound"].item(), best_bound(block, reference)
        if share >= 1 / _ENOUGH_FOR_ANSWERS or bound <= best:
            break
        row, tolerance = reference.rows.first, max(best, _AIM * share * bound)
        assert row.adaptive is not None
        finer = replace(
            row, adaptive=replace(row.adaptive, tolerance=tolerance), times=(row.final_time,)
        )
        work = _WORK_FACTOR * (reference.numbers["cells"] * reference.numbers["steps"]).item()
        limited = context._replace(most_work=max(work, _LEAST_FOR_ANSWERS))
        better = solve_alone(problem, f"{key}-answers-{attempt}", finer, "host", limited)
        if better.status != Status.OK:
            break
        block = replace(block, reference=Block.of(key, better).at_the_end)
    return block


def _with_twin(
    outcome: Outcome, problem: Problem, key: str, backend: str, context: Context
) -> Outcome:
    row = outcome.configuration
    if not (row.adaptive and row.adaptive.compare_uniform and outcome.status == Status.OK):
        return outcome
    twin = solve_alone(
        problem, f"{key}-uniform", _uniform_twin(outcome), backend, context, uniform=True
    )
    twin, _ = _with_error(twin, problem, f"{key}-uniform", context)
    numbers = {f"uniform_{name}": twin.numbers[name] for name in COMPARED if name in twin.numbers}
    return replace(outcome, uniform=twin).adding(numbers)


def _uniform_twin(outcome: Outcome) -> Configuration:
    """Returns a row with as many steps and unknowns as the adaptive run had on average."""
    row, numbers = outcome.configuration, outcome.numbers
    cells = cells_for(round(numbers["mean_unknowns"]), row.degree, row.periodic)
    return replace(
        row,
        cells=max(cells, len(row.cuts)),
        steps=max(numbers["steps"], len(row.time_cuts)),
        adaptive=None if row.to_tolerance else row.adaptive,
    )


def _with_error(
    outcome: Outcome, problem: Problem, key: str, context: Context
) -> tuple[Outcome, Outcome | None]:
    """Returns the outcome with its error, and the reference that measured it.

    The two are compared at many levels of a uniform run, and otherwise at the saved times.
    """
    row, numbers, waves = outcome.configuration, outcome.numbers, outcome.waves
    if not (needs_reference(problem, row) and waves):
        return outcome, None
    # On demand, for a quick start.
    from jaxschro.solvers.stepping.setup import Setup
    from jaxschro.solvers.uniform.solver import compared_times

    is_uniform = "mesh_changes" not in numbers and numbers["frame"] == "fixed"
    is_uniform &= row.basis != "fourier"
    times = compared_times(Setup(problem, row)) if is_uniform else outcome.times
    if is_uniform:
        kept = {0.0, *row.times, outcome.times[-1]}
        outcome = replace(outcome, waves={t: waves[t] for t in waves if t in kept})
    if outcome.status != Status.OK:
        return outcome, None
    norm = np.sqrt(waves[outcome.times[-1]].mass()) or 1
    error = min(numbers.get("bound") or numbers.get("total") or norm, norm / 10)
    errors = None
    work = max(_LEAST_WORK, _WORK_FACTOR * numbers["cells"] * numbers["steps"])
    context, most = context._replace(most_work=work), Adaptive.max_unknowns
    if numbers.get("basis") == "fourier":
        row, most = replace(row, basis="fourier"), USUAL_MOST_POINTS if row.box else MAX_CELLS
    for attempt in range(_ATTEMPTS):
        finer = _finer(row, times, Adaptive(_AIM * error, max_unknowns=most))
        reference = solve_alone(problem, f"{key}-reference-{attempt}", finer, "host", context)
        if reference.status != Status.OK and errors is None:
            # Rough data put the tolerance out of reach, so take what a fixed effort gives.
            cells, steps = 2 * numbers["cells"], max(16, 2 * numbers["steps"])
            spans = zip(row.box, _shape_of(outcome), strict=False)
            box = tuple(span._replace(cells=2 * points) for span, points in spans)
            finer = replace(finer, adaptive=None, cells=cells, steps=steps, box=box)
            reference = solve_alone(problem, f"{key}-fixed", finer, "host", context)
        if reference.status != Status.OK:
            break
        errors = _distances([waves[t] for t in times], [reference.waves[t] for t in times])
        error, uncertainty = float(errors.max()), reference.numbers["bound"]
        best = reference
        if uncertainty <= _ENOUGH * error or finer.adaptive is None or not error:
            break
    if errors is None:
        failure = Notice(Code.REFERENCE, f"the finer run {reference.status_text}.")
        return outcome.adding({}, [failure]), None
    if is_uniform:
        latest = np.searchsorted(times, outcome.history["t"] * (1 + 1e-12), "right") - 1
        history = {**outcome.history, "error": np.maximum.accumulate(errors)[latest]}
        outcome = replace(outcome, history=history)
    doubt = "no run was found that is surely much better; see error_uncertainty."
    warnings = [Notice(Code.REFERENCE, doubt)] if uncertainty > error / 2 else []
    return outcome.adding({"error": error, "error_uncertainty": uncertainty}, warnings), best


def _finer(row: Configuration, times: tuple[float, ...], adaptive: Adaptive) -> Configuration:
    return replace(
        row,
        adaptive=adaptive,
        degree=5,
        order="auto",
        cells=30 + len(row.cuts),
        steps=len(row.time_cuts),
        estimate="bound",
        energy_shift="auto",
        reference=False,
        frame="fixed" if row.frame == "fixed" else "auto",
        times=times,
        box=tuple(span._replace(cells=FIRST_POINTS) for span in row.box),
    )


def _shape_of(outcome: Outcome) -> list[int]:
    return [outcome.numbers[name] for axis in "xyz" if (name := f"cells_{axis}") in outcome.numbers]


def _distances(ours: list[Any], theirs: list[Any]) -> np.ndarray:
    """Returns the L² distance of each pair. Pairs on the same two meshes are taken together."""
    if isinstance(ours[0], Series):
        return np.array(list(map(Series.distance, ours, theirs)))
    parts = []
    for _, group in groupby(
        zip(ours, theirs, strict=True), lambda pair: [wave.nodes.tobytes() for wave in pair]
    ):
        pairs = list(group)
        size = max(1, _NODES_AT_ONCE // sum(wave.nodes.size for wave in pairs[0]))
        parts += [
            distances(*zip(*pairs[i : i + size], strict=True)) for i in range(0, len(pairs), size)
        ]
    return np.concatenate(parts)
