"""Nested plain data and arrays in one `.npz` file: no pickle, and written whole or not at all."""

import hashlib
import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxschro.errors import InputError, StorageError

FORMAT_VERSION = 4
PARTIAL_SUFFIX = ".partial"
DIGEST_LENGTH = 24


@contextmanager
def storing(path: Path) -> Iterator[None]:
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. What was stored before is intact; "
            "remove the cause and run the same command again."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete and on the disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with storing(path):
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_archive(path: Path, content: Any) -> None:
    pools: dict[str, list[np.ndarray]] = {}
    filled: dict[str, int] = {}

    # Arrays of one type share a member: a zip member for each would be slow to open.
    def reference(array: np.ndarray | np.generic) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        name = _name_of(array.dtype)
        start = filled.get(name, 0)
        pools.setdefault(name, []).append(array.ravel())
        filled[name] = start + array.size
        return {"$array": [name, start, array.shape]}

    index = json.dumps({"format": FORMAT_VERSION, "content": content}, default=reference)
    members: dict[str, Any] = {name: np.concatenate(parts) for name, parts in pools.items()}
    with replacing(path) as file:
        np.savez(file, index=np.frombuffer(index.encode(), np.uint8), **members)


@cache
def _name_of(dtype: np.dtype) -> str:
    """NumPy takes longer to work this out than JSON takes to write an array's entry."""
    return dtype.name


def read_archive(
    path: Path, migrate: Callable[[Any, int], Any] = lambda content, _: content
) -> Any:
    """The content, or None if the file is missing or damaged. `migrate` also gets its format."""
    found = read_versioned(path)
    return None if found is None else migrate(*found)


def read_versioned(path: Path) -> tuple[Any, int] | None:
    """The content as it was stored and its format, or None if the file is missing or damaged."""

    def resolve(entry: dict[str, Any]) -> Any:
        if "$array" not in entry:
            return entry
        name, start, shape = entry["$array"]
        return members[name][start : start + math.prod(shape)].reshape(shape)

    damage = (OSError, EOFError, ValueError, KeyError, RuntimeError, zipfile.BadZipFile)
    try:
        with path.open("rb") as raw, np.load(raw, allow_pickle=False) as file:
            members = dict(file)
        stored = json.loads(members["index"].tobytes(), object_hook=resolve)
    except damage:
        return None
    check_version(path, stored["format"])
    return stored["content"], stored["format"]


def check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, from a newer jaxschro. Upgrade to open it.")


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:DIGEST_LENGTH]
