"""All that cqreg takes from numba's internals. `jit` does without it if any of it fails."""

import hashlib
import pickle
import sys
import tempfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import caching, codegen, compiler, registry, serialize
from numba.misc.appdirs import user_cache_dir

from cqreg._support.atomic import replacing


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Part(_Library):
    """A function that is kept unoptimised for an `_Entry` to link. It never runs by itself.

    Unless it may be `inlined`, it becomes the same machine code under every entry.
    """

    def __init__(self, generator: Any, inlined: bool) -> None:
        super().__init__(generator, "part")
        self.inlined, self.callees = inlined, dict[Any, None]()

    def add_linking_library(self, library: Any) -> None:
        self.callees[library] = None

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in () if self.inlined else _exported(self._shared_module):
            function.add_function_attribute("noinline")
        for function in _exported(self._final_module):
            function.linkage = "internal"
        passes = binding.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())


class _Entry(_Library):
    """A way in from Python, with all that it calls. Only here is code optimised.

    numba would optimise each function, and make machine code of it, once more with every function
    above it. That is slow, and leaves copies that round differently.
    """

    def finalize(self) -> None:
        self._own = {function.name for function in _exported(self._final_module)}
        linked = self._linking_libraries
        for library in linked:
            linked += [new for new in getattr(library, "callees", ()) if new not in linked]
        # Of numba's own libraries only those functions are linked that are already called.
        linked.sort(key=lambda library: not isinstance(library, _Part))
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in _exported(self._final_module):
            if function.name not in self._own:
                function.linkage = "linkonce_odr"
        super()._optimize_final_module()


def _exported(module: Any) -> list[Any]:
    return [f for f in module.functions if not f.is_declaration and f.linkage.name == "external"]


def shortcuts(entry: bool, inlined: bool, allocates: bool) -> dict[str, object]:
    """The arguments of `numba.njit` that shorten the compilation."""

    class Compiler(compiler.Compiler):  # type: ignore[misc]
        def define_pipelines(self) -> object:
            generator = self.state.targetctx.codegen()
            self.state.library = _Entry(generator, "entry") if entry else _Part(generator, inlined)
            self.state.library.enable_object_caching()
            return super().define_pipelines()

    wrappers = {"no_cfunc_wrapper": True, "no_cpython_wrapper": not entry}
    return {"pipeline_class": Compiler, "no_rewrites": not allocates, "_nrt": allocates, **wrappers}


class Cache(caching.NullCache):  # type: ignore[misc]
    """A kernel's machine code on disk, in files named by all that it depends on.

    numba's own cache outlives a change in what a kernel calls, and is not read from a folder
    that cannot be written to, as one that an administrator has filled.
    """

    def __init__(self, function: Any, sources: bytes) -> None:
        file, chosen = Path(function.__code__.co_filename), numba.config.CACHE_DIR
        self.name, self._beside = f"{file.stem}.{function.__name__}", file.parent / "__pycache__"
        self._folders = [Path(chosen)] if chosen else [self._beside, Path(user_cache_dir("cqreg"))]
        self._version = f"{self.name}-{_digest(sources + Path(__file__).read_bytes())}"
        machine = registry.cpu_target.target_context.codegen().magic_tuple()
        self._prefix = f"{self._version}-{_digest((machine, sys.version, numba.__version__))}"

    @cached_property
    def home(self) -> Path | None:
        """The first folder that can be written to."""
        for folder in self._folders:
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
        return None

    def is_filled(self) -> bool:
        return any(any(folder.glob(f"{self._prefix}-*.nbc")) for folder in self._folders)

    def load_overload(self, signature: object, context: Any) -> object:
        context.refresh()
        for folder in self._folders:
            with suppress(Exception):  # Absent, or cut short.
                stored = (folder / self._file(signature)).read_bytes()
                return compiler.CompileResult._rebuild(context, *pickle.loads(stored))
        return None

    def save_overload(self, signature: object, compiled: Any) -> None:
        with suppress(Exception):
            if self.home and not compiled.library.has_dynamic_globals:
                with replacing(self.home / self._file(signature)) as file:
                    file.write(serialize.dumps(compiled._reduce()))
            # Other folders may serve several versions of cqreg.
            for old in self._beside.glob(f"{self.name}-*.nbc") if self.home == self._beside else ():
                if not old.name.startswith(self._version):
                    old.unlink()

    def _file(self, signature: object) -> str:
        return f"{self._prefix}-{_digest(str(signature))}.nbc"

    def serve(self, dispatcher: Any, waiting: Any) -> None:
        """Make a dispatcher use this cache, and compile what is not here inside `waiting()`."""
        dispatcher._cache = self
        dispatcher._compiler.compile = waiting()(dispatcher._compiler.compile)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
