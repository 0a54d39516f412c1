"""The one way in which cqreg compiles: on first use, or for a replication once that pays.

Arithmetic on rows is in `loop`s and `kernel`s, which are always compiled. The control flow above
them is in `routine`s, which Python can run as well, with the same result to the last bit. So a
`deferred` routine is left to Python until compiling it would save more time than it takes.
"""

from __future__ import annotations

import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, update_wrapper
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import typeof_impl

with suppress(Exception):
    from cqreg._solvers import numba_internals

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_FASTMATH = {"reassoc", "contract", "nsz"}
# So many calls from Python into loops waste the time that a replication takes to compile.
_CALLS_THAT_PAY, _CALLS_A_MARK = 1_000_000, 1000
# The lines of source that take about two seconds to compile; and the seconds between two waits.
_LONG_WAIT, _NEW_WAIT = 100, 10.0
_last_compiled, _lines_compiled = -np.inf, 0

# What is taken from numba's internals. A failure gives up the last, and compiles again.
_PUBLIC_ONLY, _CACHE, _SHORTCUTS = range(3)
_reliance = _SHORTCUTS


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and run without the interpreter lock."""
    return cast(_Function, _Compiled(function, allocates=True))


def loop(function: _Function) -> _Function:
    """A kernel that allocates nothing. Without reference counts it compiles much faster."""
    return cast(_Function, _Compiled(function))


def inner_loop(function: _Function) -> _Function:
    """A part of a loop, which may be inlined there. Routines must not call it."""
    return cast(_Function, _Compiled(function, inlined=True))


def routine(function: _Function) -> _Function:
    """Control flow that is compiled where a kernel calls it, and plain Python where Python does."""
    return compiled_as(function)(function)


def compiled_as(twin: Callable[..., object]) -> Callable[[_Function], _Function]:
    """Python calls the decorated function, and compiled code calls `twin` in its place."""

    def decorate(function: _Function) -> _Function:
        return cast(_Function, _Routine(twin, function))

    return decorate


def deferred(function: _Function) -> _Function:
    """A routine that becomes a kernel once that pays, counting its use in earlier processes.

    Calling it twice with the same arguments must do no harm.
    """
    return cast(_Function, _Deferred(function))


class _Thread(threading.local):
    calls = 0
    repeats = 1.0


_thread = _Thread()


@contextmanager
def repeated(times: float) -> Iterator[None]:
    """Say that the job in hand will do the work of this block so many times."""
    before, _thread.repeats = _thread.repeats, _thread.repeats * times
    try:
        yield
    finally:
        _thread.repeats = before


class _Compiled:
    """A function with two of numba's dispatchers: one for compiled callers and one for Python."""

    fastmath: set[str] | bool = _FASTMATH
    purpose = "its solver"

    def __init__(self, function: Any, allocates: bool = False, inlined: bool = False) -> None:
        update_wrapper(self, function)
        self.function, self.allocates, self.inlined = function, allocates, inlined
        self._dispatchers: dict[tuple[bool, int], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        global _reliance
        _thread.calls += 1
        while True:
            tried = _reliance
            try:
                return self.dispatcher(entry=True)(*arguments)
            except Exception as error:
                if tried == _PUBLIC_ONLY or isinstance(error, MemoryError):
                    raise
                _reliance = min(_reliance, tried - 1)

    def dispatcher(self, entry: bool) -> Any:
        key = (entry, _reliance)
        return self._dispatchers.get(key) or self._dispatchers.setdefault(key, self._new(*key))

    def _new(self, entry: bool, reliance: int) -> Any:
        options = {"nogil": True, "error_model": "numpy", "fastmath": self.fastmath}
        if reliance >= _SHORTCUTS:
            options |= numba_internals.shortcuts(entry, self.inlined, self.allocates)
        if not entry:
            return numba.njit(**options)(self.function)
        inner = self.dispatcher(entry=False)

        def forward(*arguments: Any) -> Any:
            return inner(*arguments)

        forward.__module__, forward.__qualname__ = self.__module__, f"{self.function.__name__}_call"
        dispatcher = numba.njit(**options)(forward)
        if reliance >= _CACHE:
            self.cache.serve(dispatcher, self._waiting)
        return dispatcher

    @cached_property
    def cache(self) -> numba_internals.Cache:
        parts = list(self.reaches(set()))
        files = dict.fromkeys([__file__, *(part.function.__code__.co_filename for part in parts)])
        constants = [
            getattr(value, "_fields", value)
            for part in parts
            for value in part.names()
            if isinstance(value, int | float | tuple | np.generic) or hasattr(value, "_fields")
        ]
        sources = b"\0".join([repr(constants).encode(), *(Path(f).read_bytes() for f in files)])
        return numba_internals.Cache(self.function, sources)

    def names(self) -> list[object]:
        """The globals that the function names, and what it names in its package's modules."""
        names, scope = self.function.__code__.co_names, self.function.__globals__
        package = self.__module__.partition(".")[0] + "."
        modules = (scope.get(name) for name in names)
        own = [
            vars(m) for m in modules if isinstance(m, ModuleType) and m.__name__.startswith(package)
        ]
        return [each[name] for each in (scope, *own) for name in names if name in each]

    def reaches(self, seen: set[_Compiled]) -> Iterator[_Compiled]:
        """All that is compiled into this function."""
        seen.add(self)
        yield self
        for value in self.names():
            if isinstance(value, _Compiled) and value not in seen:
                yield from value.reaches(seen)

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        """Announce a long wait, or the short one that makes a run of them long."""
        global _last_compiled, _lines_compiled
        new = (part for part in self.reaches(set()) if not part.dispatcher(entry=False).signatures)
        size = sum(len({at[2] for at in part.function.__code__.co_lines()}) for part in new)
        before = _lines_compiled if time.monotonic() < _last_compiled + _NEW_WAIT else 0
        _lines_compiled, long = before + size, size >= _LONG_WAIT or isinstance(self, _Deferred)
        if (long or before < _LONG_WAIT <= before + size) and sys.stderr:
            again = "only once" if self.cache.home else "set NUMBA_CACHE_DIR to keep the result"
            print(f"cqreg: compiling {self.purpose} (some seconds; {again})", file=sys.stderr)
        # numba's garbage would set off one search after another through all that is imported.
        if thaw := not gc.get_freeze_count():
            gc.freeze()
        try:
            yield
        finally:
            _last_compiled = time.monotonic()
            if thaw:
                gc.unfreeze()


typeof_impl.register(_Compiled, lambda value, _: numba.typeof(value.dispatcher(entry=False)))


class _Routine(_Compiled):
    fastmath = False

    def __init__(self, twin: Any, in_python: Callable[..., Any]) -> None:
        super().__init__(twin, allocates=True, inlined=True)
        if isinstance(twin, _Compiled):
            vars(self).update(vars(twin), fastmath=twin.fastmath)
        self._in_python = in_python

    def __call__(self, *arguments: Any) -> Any:
        return self._in_python(*arguments)


class _Deferred(_Compiled):
    """Its calls into loops are counted in a file beside the cache, a byte for each `mark`."""

    fastmath = False
    purpose = "a faster path for repeated fits"

    def __init__(self, function: Any) -> None:
        super().__init__(function, allocates=True)
        self._calls, self._broken = 0, False

    def __call__(self, *arguments: Any) -> Any:
        if self.is_due and not self._broken:
            try:
                return self.dispatcher(entry=True)(*arguments)
            except Exception as error:
                self._broken = not isinstance(error, MemoryError)
        before = _thread.calls
        with np.errstate(all="ignore"):
            result = self.function(*arguments)
        calls = _thread.calls - before
        if self.is_due or self._count(calls) + calls * (_thread.repeats - 1) < _CALLS_THAT_PAY:
            return result
        self.is_due = True
        result = self(*arguments)
        with suppress(Exception):
            self._tally.unlink()
        return result

    @cached_property
    def is_due(self) -> bool:
        with suppress(Exception):
            return self.cache.is_filled()
        return False

    @cached_property
    def _tally(self) -> Path:
        return Path(self.cache.home or "", f"{self.cache.name}.calls")

    def _count(self, calls: int) -> int:
        """Add these calls, and return those of all processes so far."""
        marks = (self._calls + calls) // _CALLS_A_MARK - self._calls // _CALLS_A_MARK
        self._calls += calls
        with suppress(Exception):
            if self.cache.home and (marks or _thread.repeats > 1):
                with self._tally.open("ab") as file:
                    file.write(b"." * marks)
                    return max(file.tell() * _CALLS_A_MARK, self._calls)
        return self._calls
