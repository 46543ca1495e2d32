"""A wrapper for real solvers, by which a test sees and steers what other processes do."""

import json
import os
import signal
import sys
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

from jaxschro.solvers.choice import plan


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def visits(folder):
    """One for each batch that another process has begun."""
    return [json.loads(path.read_text()) for path in sorted(folder.glob("*.visit"))]


@dataclass(frozen=True)
class Watched:
    """This process holds its first batch until another has the second."""

    solver: object
    folder: Path
    action: str | None
    parent: int = field(default_factory=os.getpid)

    def solve(self, problem, batch, context):
        if os.getpid() == self.parent:
            wait_for(lambda: visits(self.folder))
            yield from self.solver.solve(problem, batch, context)
            return
        from threadpoolctl import threadpool_info

        visit = {
            "pid": os.getpid(),
            "rows": batch.keys,
            "blas": sorted({library["num_threads"] for library in threadpool_info()}),
            "platforms": os.environ.get("JAX_PLATFORMS"),
        }
        (draft := self.folder / f"{time.time_ns()}.draft").write_text(json.dumps(visit))
        draft.rename(draft.with_suffix(".visit"))
        if self.action == "compile":
            sys.modules["jaxschro.solvers.adaptive.loop"].compiling_pays = lambda *given: True
        if self.action == "linger":
            monitor, report = context.monitor, context.monitor.report

            def linger(key, fraction):
                report(key, fraction)
                (self.folder / "lingering").touch()
                wait_for(monitor.cancelled)

            monitor.report = linger
        for place, key in enumerate(batch.keys) if self.action in ("die", "raise") else ():
            if key == visits(self.folder)[0]["rows"][1]:
                if self.action == "raise":
                    raise ZeroDivisionError("in the second row")
                os.kill(os.getpid(), signal.SIGKILL)
            yield from self.solver.solve(problem, batch.of_rows([place]), context)
        if self.action not in ("die", "raise"):
            yield from self.solver.solve(problem, batch, context)


def watching(folder, action=None):
    """Stands in for `plan`."""
    return lambda *given, **keywords: [
        replace(batch, solver=Watched(batch.solver, Path(folder), action))
        for batch in plan(*given, **keywords)
    ]
