"""Running a study: resume, solve, store."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from jaxschro.execution.cluster import connected, run_on_cluster
from jaxschro.execution.local import run_locally
from jaxschro.execution.signals import stopping_on_sigterm
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.rows import Rows
from jaxschro.results.block import Block, keys_of
from jaxschro.results.results import Results
from jaxschro.results.table import Table
from jaxschro.solvers.choice import left_to_do
from jaxschro.solvers.comparison import run_keys
from jaxschro.solvers.interface import Batch, Sizes, sizes_of
from jaxschro.solvers.monitor import Monitor
from jaxschro.storage.store import Store
from jaxschro.study.planning import Resources, make_plan
from jaxschro.study.progress import Progress
from jaxschro.study.study import Study

_TIGHT = 1e-8  # Below this tolerance, most runs take several times as long as at a usual one.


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
        store, rows, questions = None, study.rows.distinct(), study.questions
        blocks, finished, stored = list[Block](), dict[str, Sizes](), list[Block]()
        if resources.out is not None:
            stack.enter_context(stopping_on_sigterm())
            store = Store(
                Path(resources.out),
                study.description,
                fingerprint=study.fingerprint,
                keys=study.keys,
                questions=questions,
                hardware=chosen.hardware.description,
                memory=chosen.memory,
            )
            stack.enter_context(store.opened(warn))
            stored, monitor.folder = store.finished(study.problem, rows), store.checkpoints
        for notice in filter(None, [chosen.hardware.trouble, *study.notices()]):
            warn(str(notice))
        finished |= {key: sizes for block in stored for key, sizes in sizes_of(block).items()}
        say(
            f"Solving {len(rows) - len(finished):,} configuration(s) on "
            f"{chosen.hardware.description}; {len(finished):,} reused."
        )

        def reuse() -> None:
            """Stored rows that lack these answers get them from their waves."""
            renewed = []
            try:
                for block in stored:
                    blocks.append(answered := questions.answered(study.problem, block))
                    renewed += [answered] if block.observed is None else []
            finally:
                if store is not None:
                    store.add_answers(renewed)
                stored.clear()

        def deliver(solved: list[Block]) -> None:
            # The answers are taken already, unless the questions could not travel.
            solved = [questions.answered(study.problem, block) for block in solved]
            if store is not None:
                store.add(solved)
                monitor.forget(keys_of(solved))
            blocks.extend(solved)
            for block in solved:
                finished.update(sizes_of(block))
                monitor.report(list(run_keys(study.problem, block.rows)), 1)

        def collect() -> Results:
            return Results(Table(study.description, list(blocks), study.keys))

        def run(planned: list[Batch]) -> None:
            batches = [
                replace(part, questions=questions)
                for batch in planned
                for part in left_to_do(study.problem, batch, finished)
            ]
            task = study.problem, batches, resources.device
            if client is not None:
                run_on_cluster(*task, client, monitor, deliver)
            elif batches:
                run_locally(*task, chosen.workers_for(batches), monitor, deliver, prepare)

        # The plan is that of the whole sweep, so a resumed row is padded as it would have been.
        planned = chosen.batches
        if not (store and store.is_resumed):
            planned = [left for batch in planned if (left := batch.without(finished)).rows]
        work = run_keys(study.problem, rows.take(~rows.is_among(finished)))
        progress = Progress(work, _tight_tolerance(rows))
        if is_shown := resources.progress and work:
            monitor.report, monitor.blame = progress.report, progress.blame
        try:
            reuse()
            with progress.shown(warn) if is_shown else nullcontext():
                run(planned)
                # A race between bases ends with its winner's first batch.
                if len(finished) < len(rows):
                    run(planned)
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


def _tight_tolerance(rows: Rows) -> str:
    least = rows.setting(lambda row: row.adaptive and row.adaptive.tolerance or _TIGHT).min()
    return f"the tolerance of {least:g} is tight" if least < _TIGHT else ""
