"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

Nothing here may fail a run: a file that cannot be read or written is as good as none.
"""

import hashlib
import os
import platform
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

MOST_BYTES = 500_000_000  # beyond this, the kernels that were used longest ago are deleted
_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_CUSTOM_CALL, _LAPACK = re.compile(r'custom_call @"?([\w.$-]+)'), "lapack_"


@dataclass
class _Choice:
    folder: Path | None = None
    is_off: bool = False


_CHOICE = _Choice()


def keep_compiled_code(wanted: bool) -> None:
    """Sets the command line's choice. Without one, code is kept only in JAX's named folder."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    _CHOICE.folder, _CHOICE.is_off = Path(home, "jaxschro"), not wanted


def load(key: str, leaves: int, outputs: int) -> Any:
    """Returns the stored kernel, which maps `leaves` arrays to `outputs` arrays, or None."""
    import jax

    if (path := _path(key)) is None:
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        takes, gives = map(jax.tree.structure, (((0,) * leaves, {}), [0] * outputs))
        device = jax.default_device.value or jax.local_devices()[0]
        kernel = deserialize_and_load(
            content[32:], takes, gives, backend=device.client, execution_devices=[device]
        )
        if _LAPACK in kernel.as_text():
            _set_up_lapack(device)
    except Exception:
        return None
    with suppress(OSError):
        os.utime(path)
    return kernel


def _set_up_lapack(device: Any) -> None:
    """jaxlib finds LAPACK's routines only as it lowers a call to one. Without them, it crashes."""
    import jax

    with jax.default_device(device):
        jax.jit(lambda matrix: jax.lax.linalg.cholesky(matrix)).lower(
            jax.ShapeDtypeStruct((2, 2), "float32")
        )


def _runs_without_lowering(lowered: Any) -> bool:
    """Lowering a call out of XLA may set something up that a new process would then lack."""
    from jaxschro.backend.xla import IS_TRIED

    targets = _CUSTOM_CALL.findall(lowered.as_text())
    return all(IS_TRIED and target.startswith(_LAPACK) for target in targets)


def store(key: str, lowered: Any, kernel: Any) -> None:
    """`kernel` is what `lowered` was compiled to."""
    if (path := _path(key)) is None or not _runs_without_lowering(lowered):
        return
    draft = path.with_name(f"{uuid.uuid4().hex}.kernel")
    with suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        content = serialize(kernel)[0]
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
        _drop_oldest(path.parent)


def _drop_oldest(folder: Path) -> None:
    size = 0
    for path in sorted(folder.glob("*.kernel"), key=lambda file: -file.stat().st_mtime):
        if (size := size + path.stat().st_size) > MOST_BYTES:
            path.unlink()


def _path(key: str) -> Path | None:
    folder = os.environ.get(_VARIABLE) or _CHOICE.folder
    if _CHOICE.is_off or not folder or "://" in str(folder):
        return None
    return Path(folder, hashlib.sha256((_platform() + key).encode()).hexdigest() + ".kernel")


@cache
def _platform() -> str:
    """Machine code depends on our source, on JAX, and on the processor."""
    import jax
    import jaxlib

    source = b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.parent.rglob("*.py"))))
    processor = platform.node()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    parts = jax.__version__, jaxlib.__version__, processor, os.environ.get("XLA_FLAGS")
    return f"{hashlib.sha256(source).hexdigest()} {parts}"
