"""Timing programs in turn, with compilation counted apart."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax

from jaxschro.backend import kernels

_ENOUGH_SECONDS = 2  # after which a timing is steady without more repeats

Entry = dict[str, Any]  # one line of the benchmark's report
Measure = Callable[[], float]  # runs a program, and returns its time or the like
Answer = TypeVar("Answer")


@dataclass
class Compilations:
    count: int = 0
    seconds: float = 0.0


@contextmanager
def compilations() -> Iterator[Compilations]:
    """Tracing and lowering count towards the seconds."""
    seen = Compilations()

    def listen(event: str, duration_secs: float, **kwargs: Any) -> None:
        if event.endswith("backend_compile_duration"):
            seen.count += 1

    started = kernels.USAGE.compiling
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
        seen.seconds = kernels.USAGE.compiling - started


@dataclass
class DeviceTime:
    whole: float = 0.0  # seconds
    running: float = 0.0  # those in which compiled code ran, as a mean over the devices


@contextmanager
def device_time() -> Iterator[DeviceTime]:
    taken, running = DeviceTime(), kernels.USAGE.running
    before, start = dict(running), time.perf_counter()
    yield taken
    taken.whole = time.perf_counter() - start
    spans = [span for device in running if (span := running[device] - before.get(device, 0))]
    taken.running = statistics.fmean(spans or [0])


def seconds(program: Callable[[], object]) -> float:
    start = time.perf_counter()
    program()
    return time.perf_counter() - start


class Timed(Generic[Answer]):
    """A program, with the seconds of each of its runs and the answer of the last."""

    answer: Answer

    def __init__(self, program: Callable[[], Answer], runs: Sequence[float] = ()) -> None:
        self.program, self.runs = program, list(runs)

    def run(self) -> Self:
        start = time.perf_counter()
        self.answer = self.program()
        self.runs.append(time.perf_counter() - start)
        return self

    def run_until_steady(self, repeats: int) -> Self:
        while len(self.runs) <= repeats and sum(self.runs) < _ENOUGH_SECONDS:
            self.run()
        return self

    @property
    def seconds(self) -> float:
        """The first run loads and compiles, so it counts only if it is the only one."""
        return statistics.median(self.runs[1:] or self.runs)


def run_in_turn(programs: Sequence[Timed], repeats: int) -> None:
    """Alternating them makes a drift of the machine hit all alike. The first round compiles."""
    for _ in range(1 + repeats):
        for program in programs:
            program.run()


def once(what: str, top: float, bottom: float) -> Entry:
    """The entry for two measurements that are not repeated."""
    return {"what": what, "top": top, "bottom": bottom, "ratio": top / bottom}


def in_turn(top: Measure, bottom: Measure, repeats: int) -> Entry:
    """The entry for two measurements that are repeated in turn, after a round that compiles."""
    with compilations() as compiled:
        top(), bottom()
    (entry,) = against_each(top, [bottom], repeats)
    return entry | {"compile_seconds": compiled.seconds}


def against_each(top: Measure, bottoms: Sequence[Measure], repeats: int) -> Iterator[Entry]:
    """Yields an entry for each of `bottoms`. They share the one `top` of each round."""
    rounds = [[_watched(measure) for measure in (top, *bottoms)] for _ in range(repeats)]
    tops, *columns = zip(*rounds, strict=True)
    for column in columns:
        entry = medians([(a.value, b.value) for a, b in zip(tops, column, strict=True)])
        if waits := [reading.waited for reading in tops + column if reading.waited is not None]:
            entry["device_waited"] = statistics.median(waits)
        yield entry


class _Reading(NamedTuple):
    value: float
    waited: float | None  # the share of the time that the device stood idle, if it ran at all


def _watched(measure: Measure) -> _Reading:
    with device_time() as taken:
        value = measure()
    return _Reading(value, 1 - taken.running / taken.whole if taken.running else None)


def medians(pairs: Sequence[tuple[float, float]]) -> Entry:
    """The entry for pairs of measurements, each of which was taken at about the same time."""
    ratios = [first / second for first, second in pairs]
    return {
        "top": statistics.median(first for first, _ in pairs),
        "bottom": statistics.median(second for _, second in pairs),
        "ratio": statistics.median(ratios),
        "lowest": min(ratios),
        "highest": max(ratios),
    }
