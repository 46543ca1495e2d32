"""Running a study: plan, resume, solve, store."""

import re
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from jaxschro.banded.system import compiled_solver
from jaxschro.errors import InputError
from jaxschro.execution.cluster import cluster_hardware, connected, run_on_cluster
from jaxschro.execution.devices import Hardware, device_named, host_hardware, local_hardware
from jaxschro.execution.local import Workers, run_locally
from jaxschro.execution.signals import stopping_on_sigterm
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.report.terminal import as_text
from jaxschro.results.outcome import Outcomes
from jaxschro.results.results import Results
from jaxschro.solvers.choice import plan
from jaxschro.solvers.comparison import run_keys
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.monitor import Monitor
from jaxschro.storage.archive import digest
from jaxschro.storage.store import Store
from jaxschro.study.progress import showing_progress
from jaxschro.study.study import Study


@dataclass(frozen=True)
class Resources:
    """Where and how a study runs. None of it changes the results beyond rounding."""

    out: str | Path | None = None
    device: str = "auto"
    solver: str = "auto"
    memory: float | str | None = None
    client: Any = None
    checkpoint_seconds: float = 60.0
    progress: bool = True
    workers: int | None = None


SOLVERS = ("auto", "host", "sequential", "parallel")
RESOURCE_KEYS = tuple(item.name for item in fields(Resources))
_MOST_WORKERS = 4096  # more than any machine has cores
_THREADS_PER_ACCELERATOR = 2  # One prepares a batch while the device runs that of the other.
_PROCESS_MEMORY = 150_000_000  # bytes for Python, NumPy and SciPy in another process


@dataclass(frozen=True)
class Plan:
    hardware: Hardware
    batches: list[Batch]
    workers: Workers
    memory: int  # the budget, in bytes


def make_plan(
    study: Study, resources: Resources, client: Any = None, declined: Collection[str] = ()
) -> Plan:
    """If a solver has `declined` some rows, the plan is for those alone."""
    device = device_named(resources.device)
    with about("solver"):
        solver = checks.choice(resources.solver, SOLVERS)
    if solver == "host" and device == "gpu":
        raise InputError('solver: "host" runs on the CPU, so it cannot go with the device gpu.')
    with about("memory"):
        memory = None if resources.memory is None else _bytes(resources.memory)
    with about("workers"):
        asked = (
            None if resources.workers is None else checks.count(resources.workers, _MOST_WORKERS)
        )
        if asked is not None and client is not None:
            raise InputError("counts processes on this machine, so it cannot go with a scheduler.")
    rows = dict(zip(study.keys, study.configurations, strict=True))
    planned = partial(
        plan, study.problem, {key: rows[key] for key in declined} or rows, declined=bool(declined)
    )
    batches: list[Batch] = []
    if client is None and device != "gpu" and solver in ("auto", "host"):
        hardware = host_hardware()
        # What the host finishes before JAX has compiled needs no look for a GPU.
        with suppress(InputError):
            batches = planned(solver, memory or hardware.memory)
    if not batches or any(batch.backend != "host" for batch in batches):
        device = "cpu" if solver == "host" else device
        hardware = local_hardware(device) if client is None else cluster_hardware(client, device)
        if solver == "auto" and hardware.platform != "cpu":
            from jaxschro.solvers.uniform.batching import host_beats_a_card

            is_uniform = batches and all(batch.capacity for batch in batches)
            if is_uniform and host_beats_a_card(study.problem, batches):
                solver, hardware, batches = "host", host_hardware(), []
            else:
                solver, batches = compiled_solver(hardware.platform), []
        batches = batches or planned(solver, memory or hardware.memory)
    budget = memory or hardware.memory
    return Plan(hardware, batches, _workers(hardware, batches, budget, asked), budget)


def _workers(hardware: Hardware, batches: list[Batch], budget: int, asked: int | None) -> Workers:
    """As many as the budget has room for, if each takes the largest batch."""
    if hardware.platform != "cpu":
        return Workers(_THREADS_PER_ACCELERATOR * hardware.workers)
    each = max(1, *(batch.memory for batch in batches))
    room = 1 + max(0, budget - each) // (each + _PROCESS_MEMORY)
    processes = min(asked or host_hardware().workers, room)
    if any(batch.backend == "host" for batch in batches):
        budget -= (processes - 1) * _PROCESS_MEMORY
    return Workers(min(hardware.workers, budget // each), processes, only_if_they_pay=asked is None)


def describe_plan(study: Study, resources: Resources) -> str:
    # These are imported on demand, for a quick start.
    from jaxschro.solvers.modes.solver import Modes
    from jaxschro.solvers.uniform.batching import padded_work, waste

    with connected(resources.client) as client:
        chosen = make_plan(study, resources, client)
    batches = chosen.batches
    in_modes = [isinstance(batch.solver, Modes) for batch in batches]
    rows = [
        {
            "batch": number,
            "rows": len(batch.rows),
            "degree": next(iter(batch.rows.values())).degree,
            "padded cells": batch.capacity or ("modes" if in_modes[number - 1] else "adaptive"),
            "most steps": max(row.steps for row in batch.rows.values()) if batch.capacity else None,
            "solver": batch.backend,
            "side by side": batch.width,
            "work": f"{padded_work(batch):.2e}" if batch.capacity else None,
            "waste": f"{waste([batch]):.0%}" if batch.capacity else None,
            "memory": f"{batch.memory / 1e6:,.0f} MB" if batch.capacity else None,
        }
        for number, batch in enumerate(batches[:40], 1)
    ]
    solvers = " and ".join(sorted({batch.backend for batch in batches}))
    lines = [
        as_text(list(rows[0]), rows),
        f"{len(study.keys):,} configurations in {len(batches):,} batches, {solvers} solver, "
        f"on {chosen.hardware.description}.",
    ]
    if not batches[0].capacity:
        kind = "a run in a basis of modes" if in_modes[0] else "an adaptive run"
        return "\n".join([*lines, f"The work and memory of {kind} are not known beforehand."])
    at_once = max(chosen.workers.threads, chosen.workers.processes if "host" in solvers else 1)
    peak = sum(sorted(batch.memory for batch in batches)[-at_once:])
    return "\n".join(lines) + (
        f"\nWork: {sum(map(padded_work, batches)):.2e} cells x steps, of which padding waste "
        f"is {waste(batches):.1%}. Memory: about {peak / 1e6:,.0f} MB."
    )


def run_study(
    study: Study,
    resources: Resources,
    say: Callable[[str], None],
    warn: Callable[[str], None],
    finish: Callable[[Results], None] = lambda results: None,
    prepare: Callable[[], object] = tuple,
) -> Results:
    """`finish` runs while the output folder is still held, and `prepare` in each new process."""
    with about("checkpoint_seconds"):
        monitor = Monitor(interval=checks.number(resources.checkpoint_seconds))
    with ExitStack() as stack:
        client = stack.enter_context(connected(resources.client))
        chosen = make_plan(study, resources, client)
        store, outcomes, questions = None, Outcomes(), study.questions
        if resources.out is not None:
            stack.enter_context(stopping_on_sigterm())
            store = Store(
                Path(resources.out),
                study.description,
                fingerprint=study.fingerprint,
                keys=study.keys,
                questions=digest(questions.identity),
                hardware=chosen.hardware.description,
                memory=chosen.memory,
            )
            stack.enter_context(store.opened(warn))
            stored = store.finished(study.problem)
            outcomes = questions.answered(study.problem, stored)
            store.add_answers({key: outcomes[key] for key in stored if not stored[key].observed})
            monitor.folder = store.checkpoints
        for notice in filter(None, [chosen.hardware.trouble, *study.notices()]):
            warn(str(notice))
        missing = len(set(study.keys)) - len(outcomes)
        say(
            f"Solving {missing:,} configuration(s) on {chosen.hardware.description}; "
            f"{len(outcomes):,} reused."
        )

        def deliver(solved: Outcomes) -> None:
            solved = questions.answered(study.problem, solved)
            if store is not None:
                store.add(solved)
                for key in store.checkpointed() & solved.keys():
                    monitor.forget(key)
            outcomes.update(solved)
            for key in solved:
                for run_key in run_keys(key, solved[key].configuration, study.problem):
                    monitor.report(run_key, 1)

        def collect() -> Results:
            return Results(study.description, [outcomes.get(key) for key in study.keys])

        def run(chosen: Plan) -> None:
            # The plan is that of the whole sweep, so a resumed row is padded as it would have been.
            left = Batch.resumed if store and store.is_resumed else Batch.without
            # An opaque function may depend on the state of this process, so `deliver` asks it.
            is_opaque = any(formula.details("opaque") for formula in questions.formulas)
            batches = [
                replace(batch, questions=None if is_opaque else questions)
                for planned in chosen.batches
                if (batch := left(planned, outcomes)).rows
            ]
            task = study.problem, batches, resources.device
            if client is None:
                run_locally(*task, chosen.workers, monitor, deliver, prepare)
            else:
                run_on_cluster(*task, client, monitor, deliver)

        work = {
            run_key: row.work
            for key, row in zip(study.keys, study.configurations, strict=True)
            if key not in outcomes
            for run_key in run_keys(key, row, study.problem)
        }
        try:
            with showing_progress(work, resources.progress, warn) as monitor.report:
                run(chosen)
                if declined := [key for key in study.keys if key not in outcomes]:
                    run(make_plan(study, resources, client, declined))
        except BaseException:
            if store is not None:
                with suppress(Exception):
                    store.write_tables(collect(), is_interrupted=True)
            raise
        results = collect()
        if store is not None:
            store.write_tables(results)
        finish(results)
        return results


def _bytes(given: float | str) -> int:
    if not isinstance(given, str):
        return int(checks.positive(given))
    if (match := re.fullmatch(r"([\d.e+]+) *([kmgt]?)(i?)b?", given.strip().lower())) is None:
        raise InputError(f"expected a size such as 500MB or 2GB, not {given!r}.")
    return int(
        checks.positive(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
    )
