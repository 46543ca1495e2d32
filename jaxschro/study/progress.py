"""How far a sweep has come, weighted by work: a bar on a terminal, and plain lines elsewhere."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

_FIRST_LINE_SECONDS = 10.0  # about when a user begins to wonder
_LINE_SECONDS = 30.0  # often enough to show life, and an hour's log stays short


@contextmanager
def showing_progress(
    work: Mapping[str, float], wanted: bool, say: Callable[[str], None]
) -> Iterator[Callable[[Sequence[str], float], None]]:
    """Yields a function that takes the keys of some rows, and the fraction of each that is done."""
    if not (wanted and work):
        yield lambda keys, fraction: None
        return
    done, lock, total = dict.fromkeys(work, 0.0), threading.Lock(), sum(work.values())
    with _bar(total) if sys.stderr.isatty() else _lines(total, say) as advance:

        def report(keys: Sequence[str], fraction: float) -> None:
            with lock:
                known = done.keys() & keys
                advance(sum([work[key] * (fraction - done[key]) for key in known]))
                done.update(dict.fromkeys(known, fraction))

        yield report


@contextmanager
def _bar(total: float) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns: tuple = (*Progress.get_default_columns(), "left,", TimeElapsedColumn(), "so far")
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Solving", total=total)
        yield lambda amount: bar.advance(task, amount)


@contextmanager
def _lines(total: float, say: Callable[[str], None]) -> Iterator[Callable[[float], None]]:
    """A thread writes them, since no row reports while code compiles or modes are made."""
    done, start, ended = 0.0, time.monotonic(), threading.Event()

    def advance(amount: float) -> None:
        nonlocal done
        done += amount

    def write() -> None:
        seconds = min(_FIRST_LINE_SECONDS, _LINE_SECONDS)
        while not ended.wait(seconds):
            percent, seconds = round(100 * done / total), _LINE_SECONDS
            state = f"About {percent}% is done" if percent < 100 else "The last work is under way"
            say(f"{state} after {time.monotonic() - start:.0f} s.")

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield advance
    finally:
        ended.set()
        writer.join()
