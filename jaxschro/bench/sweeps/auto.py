"""The default beside every basis, each of which is cut off once it has lost."""

import _thread
import signal
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from jaxschro.api import run
from jaxschro.bench.sweeps import cases, fourier
from jaxschro.bench.sweeps.drawn import drawn_case
from jaxschro.bench.timing import Entry, once
from jaxschro.errors import InputError
from jaxschro.problem.configuration import BASES
from jaxschro.results.results import Results
from jaxschro.study.file import read_study, shipped_studies

_PATIENCE = 120.0  # seconds, after which the default has no answer
_SHORT = 1.0  # seconds; a shorter run is repeated, since its time is mostly noise and first imports
_FACTOR, _SLACK = 2, 0.3  # the promise: times the best, plus seconds

Program = Callable[..., Results]  # takes `basis` and the resources


class Timing(NamedTuple):
    seconds: float
    results: Results | None  # None if it was cut off, or does not apply

    @property
    def serves(self) -> bool:
        return self.results is not None and bool(self.results["assured"].all())

    def __str__(self) -> str:
        if self.results is None:
            return f"over {self.seconds:.2f} s" if self.seconds else "does not apply"
        return f"{self.seconds:.2f} s" + ("" if self.serves else ", not assured")


def shipped() -> dict[str, Program]:
    """Returns the shipped studies that leave the basis open."""

    def program(name: str, basis: str, **resources: Any) -> Results:
        return run(name, f'basis="{basis}"', progress=False, **resources)

    return {
        name: partial(program, name)
        for name, file in shipped_studies().items()
        if read_study(file).rows.first.basis == "auto"
    }


def benchmarked() -> dict[str, Program]:
    """Returns the sweeps of the other benchmarks."""
    named = [case for case in vars(cases).values() if isinstance(case, cases.Case)]
    names = (name for name in fourier.KNOWN if name not in fourier.ON_A_BOX)
    return {case.name: case.solve for case in [*named, *map(fourier.case_named, names)]}


def drawn(seed: int, count: int) -> dict[str, Program]:
    return {case.name: case.solve for case in (drawn_case(seed, n) for n in range(count))}


def against_every_basis(
    programs: Callable[[], dict[str, Program]], repeats: int, **resources: Any
) -> Iterator[Entry]:
    """The default runs first, so any cache helps its rivals. Its own basis is never cut off."""
    ratios = []
    for name, program in programs().items():
        auto = _timed(partial(program, basis="auto", **resources), _PATIENCE, repeats)
        taken = Counter(auto.results["basis"].tolist() if auto.results else ())
        timings, best = {}, min(_FACTOR * auto.seconds + _SLACK, _PATIENCE)
        for basis in sorted(set(BASES) - {"auto"}, key=lambda basis: (-taken[basis], basis)):
            timings[basis] = _timed(partial(program, basis=basis, **resources), best, repeats)
            if timings[basis].serves:
                best = min(best, timings[basis].seconds)
        is_served = any(timing.serves for timing in timings.values())
        is_late = not auto.serves or auto.seconds > _FACTOR * best + _SLACK
        if is_served:
            ratios.append(auto.seconds / best)
        choice = ", ".join(f"{count} by {basis}" for basis, count in taken.items())
        times = "; ".join(f"{basis} {timing}" for basis, timing in timings.items())
        yield once(f"{name}: auto / the best, s", auto.seconds, best) | {
            "details": {"auto": f"{auto}, {choice}; {times}"},
            "faults": ["the default missed its promise"] if is_served and is_late else [],
        }
    yield {"what": f"the median of these {len(ratios)} ratios: {np.median(ratios):.2f}"}


def _timed(program: Callable[[], Results], patience: float, repeats: int) -> Timing:
    timing = _once(program, patience)
    if repeats > 1 and 0 < timing.seconds < _SHORT:
        both = timing, _once(program, patience)
        return min(both, key=lambda run: (run.results is None, run.seconds))
    return timing


def _once(program: Callable[[], Results], patience: float) -> Timing:
    start = perf_counter()
    try:
        with _cut_off(patience), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            results = program()
            return Timing(perf_counter() - start, results)
    except KeyboardInterrupt:
        if perf_counter() - start < patience:
            raise
        return Timing(patience, None)
    except InputError:
        return Timing(0.0, None)


@contextmanager
def _cut_off(patience: float) -> Iterator[None]:
    """Interrupts after so many seconds, even in a background job, which ignores Ctrl-C."""

    def interrupt() -> None:
        if hasattr(signal, "pthread_kill"):  # Only a real signal wakes a thread that waits.
            signal.pthread_kill(waiting, signal.SIGINT)
        else:
            _thread.interrupt_main()

    waiting, earlier = threading.get_ident(), set(threading.enumerate())
    alarm = threading.Timer(patience, interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        alarm.start()
        yield
    finally:
        alarm.cancel()
        signal.signal(signal.SIGINT, handler)
        # A loser that is still inside a library would share the core with the next program.
        for thread in set(threading.enumerate()) - earlier:
            if not thread.daemon:
                thread.join()
