"""Packing a job for processes that may not share the user's files. `unpacking.py` is the other end.

The user's own modules go as files, which the worker imports, so that what they do on import is done there too. What
may have changed in them since their import goes too: see `dependency_scan.py`. `__main__`, lambdas and closures go by
value.

An import can fail on a worker, say for want of a data file. So the job is also packed with those modules by value.
"""

import contextlib
import functools
import io
import multiprocessing
import os
import site
import sys
import sysconfig
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType, ModuleType
from typing import NamedTuple

import cloudpickle

from ensemble.backends.driver import Job
from ensemble.backends.parcels.dependency_scan import DependencyScan, Pickler, State

_PROCESS = uuid.uuid4().hex
_UNDER_WAY = "dask", "distributed", "ensemble"  # A worker is running these, however they were installed.


class Unpicklable(Exception):
    pass


class SourceFile(NamedTuple):
    text: bytes
    file: str | None  # None for a namespace package
    folders: list[str] | None  # the `__path__` of a package


@dataclass
class Shipment:
    """Each pickle holds the job, the modules' `State`, and then the definitions of `__main__` that went with them."""

    origin: str
    folders: list[str]  # on the import path, for what the model imports only when it is called
    start_method: str  # of `multiprocessing`
    sources: dict[str, SourceFile]
    needed: list[str]  # the modules to import
    beside: list[str]  # those that the script imported, which may set something up
    by_import: bytes | None
    by_value: bytes | None
    jax_64: bool  # JAX has been switched to 64 bits, perhaps by the script


def this_process() -> str:
    return f"{_PROCESS} {os.getpid()}"


def pack(job: Job) -> Shipment:
    own = _own_modules()
    sources = _sources(own)
    as_main = [module for name, module in own.items() if name not in sources]
    scan = DependencyScan({name: (module, sources[name].text) for name, module in own.items() if name in sources})
    by_import = by_value = None
    cause = None
    try:
        with _by_value(as_main):
            by_import = _dumps(job, scan.state(job))
    except Exception as error:
        cause = error
    if by_import is None or scan.needed:
        with contextlib.suppress(Exception), _by_value(list(own.values())):
            by_value = _dumps(job, State({}, []))
    if by_import is None and by_value is None:
        raise Unpicklable(cause)
    beside = [m.__name__ for m in vars(sys.modules["__main__"]).values() if isinstance(m, ModuleType)]
    start_method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    return Shipment(
        origin=this_process(),
        folders=_own_folders(),
        start_method=start_method,
        sources=sources if scan.needed or scan.uses_main else {},
        needed=[name for name in own if name in scan.needed],
        beside=[name for name in beside if name in sources and scan.uses_main],
        by_import=by_import,
        by_value=by_value,
        jax_64="jax" in sys.modules and bool(sys.modules["jax"].config.jax_enable_x64),
    )


def _dumps(job: Job, state: State) -> bytes:
    file = io.BytesIO()
    pickler = Pickler(file)
    pickler.dump((job, state))
    script = vars(sys.modules["__main__"])
    definitions = [thing for thing in pickler.met if isinstance(thing, FunctionType | type)]
    pickler.dump({d.__name__: d for d in definitions if d.__module__ == "__main__" and script.get(d.__name__) is d})
    return file.getvalue()


@contextlib.contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as undo:
        for module in modules:
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _own_modules() -> dict[str, ModuleType]:
    """The imported modules that are not installed, such as a model's file and those beside it."""
    own = {}
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        named = isinstance(file, str) and name == vars(module).get("__name__") != "__main__"
        if named and str(file).endswith(".py") and name.partition(".")[0] not in _UNDER_WAY:
            path = Path(str(file))
            depth = name.count(".") + (path.name == "__init__.py")
            if depth < len(path.parents) and not _holds_installations(path.parents[depth]):
                own[name] = module
    return own


@functools.cache
def _holds_installations(folder: Path) -> bool:
    """Whether a folder on the import path is Python's own, or one that pip has filled."""
    folder = folder.resolve()
    paths = sysconfig.get_paths()
    known = [paths["stdlib"], paths["platstdlib"], *site.getsitepackages(), site.getusersitepackages()]
    within = any(folder.is_relative_to(Path(place).resolve()) for place in known if place != paths["data"])
    return within or "site-packages" in folder.parts or any(folder.glob("*.dist-info"))


def _sources(own: dict[str, ModuleType]) -> dict[str, SourceFile]:
    """A module that is still being imported has started this run, and would again. It is treated as a script."""
    sources = {}
    for name, module in own.items():
        if not getattr(module.__spec__, "_initializing", False):
            with contextlib.suppress(OSError, AttributeError):
                text = module.__loader__.get_data(module.__file__)  # type: ignore[union-attr]
                sources[name] = SourceFile(text, module.__file__, _package_folders(module))
    for name in list(sources):
        while name := name.rpartition(".")[0]:
            parent = sys.modules.get(name)
            if getattr(parent, "__file__", None) is None:
                sources[name] = SourceFile(b"", None, _package_folders(parent) or [])
    return sources


def _package_folders(module: ModuleType | None) -> list[str] | None:
    folders = getattr(module, "__dict__", {}).get("__path__")
    return None if folders is None else list(folders)


def _own_folders() -> list[str]:
    """The folders on the import path that are not part of the installation."""
    libraries = [Path(prefix, name) for prefix in (sys.prefix, sys.base_prefix) for name in ("lib", "lib64", "DLLs")]
    folders = [Path(folder) for folder in sys.path]
    return [str(folder.resolve()) for folder in folders if not any(map(folder.is_relative_to, libraries))]
