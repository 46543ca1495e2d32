"""Stopping promptly, and in good order, on Ctrl-C or SIGTERM."""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from jaxschro.solvers.monitor import Cancelled

GRACE = 1.0  # seconds after Ctrl-C, in which the running rows may reach a checkpoint


class _Terminated(KeyboardInterrupt):
    pass


@contextmanager
def stopping_on_sigterm(*, then_dies: bool = True) -> Iterator[None]:
    """A batch system ends a job with SIGTERM, which here unwinds the stack as Ctrl-C does.

    With `then_dies`, the signal takes its usual course afterwards. A handler that the program has
    set is left alone.
    """

    def terminate(number: int, frame: FrameType | None) -> None:
        signal.signal(number, signal.SIG_IGN)  # A second one must not cut the tables short.
        raise _Terminated

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    except _Terminated:
        if then_dies:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)
        raise
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def cancel_thread(identifier: int) -> None:
    """Raises `Cancelled` in a thread once it next runs Python, as Ctrl-C does in the main one."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(identifier), ctypes.py_object(Cancelled)
    )
