"""How a run ended."""

from enum import StrEnum

import numpy as np

from jaxschro.coordinates import Positions, by_axis, point_text
from jaxschro.shapes import Array


class Status(StrEnum):
    """Each value is the start of the status that users read."""

    OK = "ok"
    STOPPED = "stopped"  # with its results so far
    OUT_OF_MEMORY = "failed: out of memory"
    WORKERS_DIED = "failed: every worker that tried it died"
    FAILED = "failed"
    NOT_RUN = "not run"

    @property
    def is_transient(self) -> bool:
        """It says nothing about the configuration, so running the study again retries it."""
        return self in (Status.OUT_OF_MEMORY, Status.WORKERS_DIED)


class Ending(Exception):
    """Raised where a configuration cannot go on; its text is the row's status."""

    def __init__(self, status: Status, detail: str = "") -> None:
        super().__init__(status.value + detail)
        self.status = status


class WindowTooSmall(Ending):
    """The wave has reached the rim of a moving window."""

    def __init__(self, t: float) -> None:
        super().__init__(Status.STOPPED, f" at t = {t:.6g}: the wave leaves its moving window")


def failure(reason: str) -> Ending:
    return Ending(Status.FAILED, f": {reason}")


def require_finite(name: str, samples: Array, x: Positions) -> None:
    if not (is_finite := np.isfinite(samples)).all():
        point = (np.broadcast_to(part, is_finite.shape)[~is_finite][0] for part in by_axis(x))
        raise failure(f"the {name} is not finite at {point_text(point)}")


def stop(t: float, reason: str) -> Ending:
    return Ending(Status.STOPPED, f" at t = {t:.6g}: {reason}")


FINISHED = Ending(Status.OK)
