"""One run at a time in a folder, where the file system can see to that."""

import errno
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from jaxschro.errors import InputError
from jaxschro.storage.archive import storing

_UNSUPPORTED = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL


@contextmanager
def locked(folder: Path, say: Callable[[str], None]) -> Iterator[None]:
    """The operating system releases the lock of a process that dies."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: {folder} is a file, not a folder.")
    import filelock

    with ExitStack() as held:
        with storing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if cause := _lack_of_locks(folder):
                say(f"{folder} cannot be locked ({cause}), so start no second run in it meanwhile.")
            else:
                lock = filelock.FileLock(folder / ".lock")
                try:
                    held.enter_context(lock.acquire(blocking=False))
                except filelock.Timeout:
                    say(f"Another run is using {folder}; waiting for it to finish.")
                    held.enter_context(lock.acquire())
        yield


def _lack_of_locks(folder: Path) -> str | None:
    """filelock would take some of these errors for another run's lock, and wait for ever."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
                return error.strerror
    return None
