"""Timing two programs in turn, with compilation counted apart."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax

from jaxschro.backend import kernels

Entry = dict[str, Any]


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


def once(what: str, top: float, bottom: float) -> Entry:
    """The entry for two measurements that are not repeated."""
    return {"what": what, "top": top, "bottom": bottom, "ratio": top / bottom}


def in_turn(top: Callable[[], float], bottom: Callable[[], float], repeats: int) -> Entry:
    """Each returns a measurement. Alternating them makes a drift of the machine hit both alike."""
    with compilations() as compiled:
        top(), bottom()
    shares: list[float] = []

    def watched(program: Callable[[], float]) -> float:
        with device_time() as taken:
            measurement = program()
        if taken.running:
            shares.append(1 - taken.running / taken.whole)
        return measurement

    entry = medians([(watched(top), watched(bottom)) for _ in range(repeats)])
    entry |= {"device_waited": statistics.median(shares)} if shares else {}
    return entry | {"compile_seconds": compiled.seconds}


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
