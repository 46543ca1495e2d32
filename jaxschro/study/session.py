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
from jaxschro.study.planning import Plan, Resources, make_plan
from jaxschro.study.progress import Meter
from jaxschro.study.study import Study

_TIGHT = 1e-8  # Below this tolerance, most runs take several times as long as at a usual one.


def _do_nothing() -> None:
    """Unlike a lambda, it can be sent to another process."""


def run_study(
    study: Study,
    resources: Resources,
    *,
    say: Callable[[str], None],
    warn: Callable[[str], None],
    finish: Callable[[Results], None] = lambda results: None,
    prepare: Callable[[], object] = _do_nothing,
) -> Results:
    """`finish` runs while the output folder is still held, and `prepare` in each new process."""
    with about("checkpoint_seconds"):
        monitor = Monitor(interval=checks.number(resources.checkpoint_seconds))
    with ExitStack() as stack:
        client = stack.enter_context(connected(resources.client))
        plan, rows = make_plan(study, resources, client), study.rows.distinct()
        store = None
        if resources.out is not None:
            stack.enter_context(stopping_on_sigterm())
            store = _store_for(study, plan, Path(resources.out))
            stack.enter_context(store.opened(warn))
            monitor.folder = store.checkpoints
        harvest = _Harvest(study, rows, store, monitor)
        finished = harvest.sizes
        for notice in filter(None, [plan.hardware.trouble, *study.notices()]):
            warn(notice)
        say(
            f"Solving {len(rows) - len(finished):,} configuration(s) on "
            f"{plan.hardware.description}; {len(finished):,} reused."
        )

        def solve_the_rest(planned: list[Batch]) -> None:
            problem, device = study.problem, resources.device
            batches = [
                replace(part, questions=study.questions)
                for batch in planned
                for part in left_to_do(problem, batch, finished)
            ]
            if client is not None:
                run_on_cluster(
                    problem, batches, client, device=device, monitor=monitor, deliver=harvest.add
                )
            elif batches:
                run_locally(
                    problem,
                    batches,
                    plan.workers_for(batches),
                    device=device,
                    monitor=monitor,
                    deliver=harvest.add,
                    prepare=prepare,
                )

        # The plan is that of the whole sweep, so a resumed row is padded as it would have been.
        planned = plan.batches
        if not (store and store.is_resumed):
            planned = [left for batch in planned if (left := batch.without(finished)).rows]
        work = run_keys(study.problem, rows.take(~rows.is_among(finished)))
        progress = Meter(work, _tight_tolerance(rows))
        if is_shown := resources.progress and bool(work):
            monitor.report, monitor.blame = progress.report, progress.blame
        try:
            harvest.reuse_stored()
            with progress.shown(warn) if is_shown else nullcontext():
                solve_the_rest(planned)
                # A race between bases ends with its winner's first batch.
                if len(finished) < len(rows):
                    solve_the_rest(planned)
        except BaseException:
            if store is not None:
                with suppress(Exception):
                    store.write_tables(harvest.results(), is_interrupted=True)
            raise
        results = harvest.results()
        if store is not None:
            store.write_tables(results)
        finish(results)
        return results


class _Harvest:
    """The finished rows of a study: those that were stored, and those that arrive."""

    def __init__(self, study: Study, rows: Rows, store: Store | None, monitor: Monitor) -> None:
        self._study, self._store, self._monitor = study, store, monitor
        self._stored = [] if store is None else store.finished(study.problem, rows)
        self._blocks: list[Block] = []
        self.sizes: dict[str, Sizes] = {}  # by the rows' keys
        for block in self._stored:
            self.sizes.update(sizes_of(block))

    def reuse_stored(self) -> None:
        """Stored rows that lack the study's answers get them from their waves."""
        renewed = []
        try:
            for block in self._stored:
                answered = self._answered(block)
                self._blocks.append(answered)
                if block.observed is None:
                    renewed.append(answered)
        finally:
            if self._store is not None:
                self._store.add_answers(renewed)
            self._stored.clear()

    def add(self, solved: list[Block]) -> None:
        # The answers are taken already, unless the questions could not travel.
        solved = [self._answered(block) for block in solved]
        if self._store is not None:
            self._store.add(solved)
            self._monitor.forget(keys_of(solved))
        self._blocks.extend(solved)
        for block in solved:
            self.sizes.update(sizes_of(block))
            self._monitor.report(list(run_keys(self._study.problem, block.rows)), 1)

    def results(self) -> Results:
        return Results(Table(self._study.description, list(self._blocks), self._study.keys))

    def _answered(self, block: Block) -> Block:
        return self._study.questions.answered(self._study.problem, block)


def _store_for(study: Study, plan: Plan, folder: Path) -> Store:
    return Store(
        folder,
        study.description,
        fingerprint=study.fingerprint,
        keys=study.keys,
        questions=study.questions,
        hardware=plan.hardware.description,
        memory=plan.memory,
    )


def _tight_tolerance(rows: Rows) -> str:
    """Returns the cause of a long wait if that is the tolerance, and otherwise no text."""
    least = rows.setting(lambda row: (row.adaptive and row.adaptive.tolerance) or _TIGHT).min()
    return f"the tolerance of {least:g} is tight" if least < _TIGHT else ""
