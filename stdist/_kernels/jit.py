"""All JIT policy: kernels are serial, release the GIL and are cached on disk.

Numba's own cache fails on a truncated file, lets racing processes mix up its index, refuses a
read-only machine and misses a change in a callee's file. Here each compiled signature is one
checksummed file, written atomically and named after everything that it depends on.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, event, serialize
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^from stdist\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_PLATFORM = (sys.implementation.cache_tag, platform.machine(), numba.__version__)
_BOUNDS_CHECKS = os.environ.get("NUMBA_BOUNDSCHECK")

# Sums may be reordered and fused, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a module-level ``function`` on first use, or load it from the cache."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]
    dispatcher._cache = _KernelCache(function)
    return dispatcher


def subroutine(function: Callable[..., Any]) -> Any:
    """Mark a function that only kernels call: it compiles sooner and is cached inside its callers."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)  # type: ignore[call-overload]


def cache_is_cold(family: str = "") -> bool:
    """Whether `mark_cache_warm` has yet to be called for this version of the kernels."""
    return not any(os.path.exists(folder / _marker_name(family)) for folder in _folders())


def mark_cache_warm(family: str = "") -> None:
    """Record that the kernels which a model family needs have been compiled."""
    _store(_marker_name(family), b"")


@contextmanager
def on_first_compilation(call: Callable[[], object]) -> Iterator[None]:
    """Make one call as soon as anything in the block must be compiled rather than loaded."""
    with event.install_listener("numba:compile", _FirstStart(call)):
        yield


class _FirstStart(event.Listener):
    def __init__(self, call: Callable[[], object]) -> None:
        self._calls = [call]

    def on_start(self, _event: Any) -> None:
        while self._calls:
            self._calls.pop()()

    def on_end(self, _event: Any) -> None:
        pass


def _folders() -> list[Path]:
    """Where compiled code is looked for; it is written to the first that allows it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "stdist")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folders = [_PACKAGE / "_kernels" / "__pycache__", Path(home, "stdist")]
    return [folder for folder in folders if folder.is_absolute()]


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@cache
def _read_source(path: Path) -> tuple[str, list[Path]]:
    """A digest of a source file, and the files of this package that it imports at its top level."""
    try:
        text = path.read_text(encoding="utf-8")
    except OSError:
        return uuid.uuid4().hex, []  # Without its source, no cached code can be trusted.
    imported = []
    for module, names in _IMPORT.findall(text):
        home = _PACKAGE.joinpath(*module.split("."))
        stems = [home / name for name in re.findall(r"\w+", names)] if home.is_dir() else [home]
        imported += [file for stem in stems if (file := stem.with_suffix(".py")).is_file()]
    return _digest(text), imported


def _source_stamp(*paths: Path) -> str:
    """A digest of source files and of all that they import, hence of every callee and constant."""
    found = list(paths)
    for path in found:
        found += [other for other in _read_source(path)[1] if other not in found]
    return _digest(sorted(_read_source(path)[0] for path in found))


def _marker_name(family: str) -> str:
    return f"warm-{_digest((family, _PLATFORM, _source_stamp(*_PACKAGE.glob('_kernels/*.py'))))}.jit"


def _store(name: str, content: bytes) -> None:
    """Write a cache file atomically. With nowhere to write, each process compiles for itself."""
    for folder in _folders():
        partial = folder / f"{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(content)
            partial.replace(folder / name)
            return
        except OSError:
            with suppress(OSError):
                partial.unlink()


class _KernelCache(caching.NullCache):
    """The compiled signatures of one kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._stamp = _source_stamp(Path(function.__code__.co_filename).resolve())

    def _file_name(self, signature: Any, codegen: Any) -> str:
        key = (self._stamp, _PLATFORM, str(signature), codegen.magic_tuple(), _BOUNDS_CHECKS)
        return f"{self._name}-{_digest(key)}.jit"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        name = self._file_name(sig, target_context.codegen())
        for folder in _folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                checksum, payload = content[:32], content[32:]
                if hashlib.sha256(payload).digest() == checksum:
                    # Numba would also load its whole compiler here, which takes five times as long.
                    rtsys.initialize(target_context)
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        # Code that holds this process's addresses is of no use to another.
        if not data.library.has_dynamic_globals:
            payload = serialize.dumps(data._reduce())
            _store(self._file_name(sig, data.codegen), hashlib.sha256(payload).digest() + payload)
