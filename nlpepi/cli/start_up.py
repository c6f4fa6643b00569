"""Settings that make a process quicker, where it runs one command and is ours alone.

Over half of a short command is imports, and much of what those do is for an interactive user.
Nothing here affects a program that imports nlpepi as a library.
"""

import atexit
import ctypes
import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

DEFERRED = frozenset(
    [
        *("numpy.f2py", "numpy.testing", "pyparsing.testing"),
        *(f"scipy.optimize.{name}" for name in ("_linprog", "_milp", "_qap", "_shgo")),
        *(f"scipy.optimize.{name}" for name in ("_differentialevolution", "_dual_annealing")),
        *(f"scipy.integrate.{name}" for name in ("_cubature", "_lebedev", "_tanhsinh")),
    ]
)
"""Libraries import these modules for a function or two that no fit calls."""
_OBJECTS_OF_IMPORTS, _OBJECTS_BETWEEN_COLLECTIONS = 600_000, 100_000
# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES = 128 * 2**20


def start_quickly() -> None:
    """Call it before NumPy is imported."""
    _collect_garbage_seldom()
    _keep_freed_memory()
    sys.meta_path.insert(0, _Finder())
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # It reads every installed package.
    # No figure has three dimensions, and Matplotlib does without them if it must.
    sys.modules["mpl_toolkits.mplot3d"] = None  # type: ignore[assignment]
    warnings.filterwarnings("ignore", "Unable to import Axes3D")


def unwatch_imports() -> None:
    """Pyomo watches imports, and adds scipy.stats to SciPy's and pyplot to Matplotlib's.

    That is a fifth of a short command. Unwatched, it imports them if it ever needs them. NumPy
    comes first, so that Pyomo still learns its types.
    """
    import_module("numpy")
    watcher = import_module("pyomo.common.dependencies").__name__
    sys.meta_path[:] = [each for each in sys.meta_path if type(each).__module__ != watcher]


def _collect_garbage_seldom() -> None:
    """Modules are half a million objects that last, so searching them for garbage finds none."""

    def after_first_collection(phase: str, _: Any) -> None:
        if phase == "stop":
            gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
            gc.callbacks.remove(after_first_collection)

    gc.set_threshold(_OBJECTS_OF_IMPORTS)
    gc.callbacks.append(after_first_collection)
    atexit.register(gc.freeze)


def _keep_freed_memory() -> None:
    """glibc hands each large array's memory back at once, and fresh pages are slow to get."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    # An older glibc refuses the first setting, and the second alone would do harm.
    if mallopt and mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES):
        mallopt(_M_TRIM_THRESHOLD, 2 * _KEPT_BYTES)


class _Finder:
    """Gives a few modules another loader."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in DEFERRED and name != "matplotlib.artist":
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            loader = _Deferring if name in DEFERRED else _WithoutPropertyTables
            spec.loader = loader(name, spec.loader.path)
        return spec


class _Deferring(SourceFileLoader):
    """The module is run when one of its functions is first called."""

    def exec_module(self, module: ModuleType) -> None:
        names, run = vars(module), super().exec_module

        def stand_in(name: str) -> Callable[..., Any]:
            if name.startswith("__"):
                raise AttributeError(name)

            def function(*arguments: Any, **keywords: Any) -> Any:
                if names.pop("__getattr__", None):
                    run(module)
                return getattr(module, name)(*arguments, **keywords)

            return function

        names["__getattr__"] = stand_in


class _WithoutPropertyTables(SourceFileLoader):
    """Matplotlib inspects each class of artist to list its properties in docstrings, which is a
    third of its import."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["kwdoc"] = lambda artist: ""
        module.Artist._update_set_signature_and_docstring = classmethod(lambda artist: None)
