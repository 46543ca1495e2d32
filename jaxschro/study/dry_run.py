"""What `jaxschro run --dry-run` prints: the batches, and their work and memory if known."""

from typing import Any

from jaxschro.execution.cluster import connected
from jaxschro.report.terminal import as_text
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.uniform.batching import padded_work, waste
from jaxschro.study.planning import Plan, Resources, make_plan
from jaxschro.study.study import Study

_MOST_BATCHES = 40  # that the table lists
_RUNS = {
    "fourier": "a run on a Fourier grid",
    "modes": "a run in a basis of modes",
    "auto": "a run that chooses its basis",
}


def describe_plan(study: Study, resources: Resources) -> str:
    with connected(resources.client) as client:
        plan = make_plan(study, resources, client)
    batches = plan.batches
    rows = [_table_row(number, batch) for number, batch in enumerate(batches[:_MOST_BATCHES], 1)]
    solvers = " and ".join(sorted({batch.backend for batch in batches}))
    summary = (
        f"{len(study.keys):,} configurations in {len(batches):,} batches, {solvers} solver, "
        f"on {plan.hardware.description}."
    )
    return "\n".join([as_text(list(rows[0]), rows), summary, _costs(plan)])


def _table_row(number: int, batch: Batch) -> dict[str, Any]:
    return {
        "batch": number,
        "rows": len(batch.rows),
        "degree": batch.rows.first.degree,
        "padded cells": batch.capacity or _kind(batch),
        "most steps": max(row.steps for row in batch.rows.settings) if batch.capacity else None,
        "solver": batch.backend,
        "side by side": batch.width,
        "work": f"{padded_work(batch):.2e}" if batch.capacity else None,
        "waste": f"{waste([batch]):.0%}" if batch.capacity else None,
        "memory": _megabytes(batch.memory) if batch.memory else None,
    }


def _costs(plan: Plan) -> str:
    batches, first = plan.batches, plan.batches[0]
    memories = sorted(batch.memory for batch in batches)
    if first.capacity:
        workers = plan.workers_for(batches)
        is_on_host = any(batch.backend == "host" for batch in batches)
        at_once = max(workers.threads, workers.processes if is_on_host else 1)
        return (
            f"Work: {sum(map(padded_work, batches)):.2e} cells x steps, of which padding waste "
            f"is {waste(batches):.1%}. Memory: about {_megabytes(sum(memories[-at_once:]))}."
        )
    if first.memory:
        return f"Memory: about {_megabytes(memories[-1])} for each worker."
    run = _RUNS.get(_kind(first), "an adaptive run")
    return f"The work and memory of {run} are not known beforehand."


def _kind(batch: Batch) -> str:
    return batch.rows.first.basis if batch.joint else "adaptive"


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.0f} MB"
