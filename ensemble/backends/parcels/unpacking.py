"""Loading a shipped job in a worker's process, in a way that can be undone: the worker may be the user's own."""

import contextlib
import importlib
import importlib.abc
import importlib.machinery
import io
import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import MutableMapping
from typing import Any, NamedTuple

from ensemble.backends.driver import Job
from ensemble.backends.parcels.shipping import Shipment, SourceFile, this_process
from ensemble.host import processes

_ABSENT = object()


class Unpacked(NamedTuple):
    job: Job
    not_imported: str = ""  # why the user's modules came by value instead


def unpack(shipment: Shipment, undo: contextlib.ExitStack) -> Unpacked:
    if shipment.origin == this_process():  # A worker that is a thread has the modules as they are.
        return Unpacked(_load(shipment.by_import or shipment.by_value, None))
    for folder in shipment.folders:
        if folder not in sys.path:
            sys.path.append(folder)
            undo.callback(sys.path.remove, folder)
    _allow_pools(shipment.start_method, undo)
    if shipment.jax_64:
        _switch_jax_to_64_bits(undo)
    if shipment.by_import is None:
        return Unpacked(_load(shipment.by_value, undo))
    try:
        _import(shipment, undo)
        return Unpacked(_load(shipment.by_import, undo))
    except (Exception, SystemExit) as error:
        if shipment.by_value is None:
            raise
        return Unpacked(_load(shipment.by_value, undo), f"{type(error).__name__}: {error}")


def _load(packed: bytes | None, undo: contextlib.ExitStack | None) -> Job:
    assert packed is not None
    unpickler = pickle.Unpickler(io.BytesIO(packed))
    job, state = unpickler.load()
    if undo is not None:
        state.restore()
        for name, definition in unpickler.load().items():  # `multiprocessing` finds a function by its name.
            _set(vars(sys.modules["__main__"]), name, definition, undo)
    return job  # type: ignore[no-any-return]


def _import(shipment: Shipment, undo: contextlib.ExitStack) -> None:
    """Afresh, since the worker may have an older version from earlier work."""
    for name in shipment.sources:
        _set(sys.modules, name, _ABSENT, undo)
    finder = _Finder(shipment.sources)
    sys.meta_path.insert(0, finder)
    undo.callback(sys.meta_path.remove, finder)
    before = dict(os.environ)
    try:
        for name in shipment.beside:
            with contextlib.suppress(Exception, SystemExit):
                importlib.import_module(name)
        for name in shipment.needed:
            importlib.import_module(name)
    finally:
        for name in before.keys() | os.environ.keys():
            if before.get(name) != os.environ.get(name):
                undo.callback(_put, os.environ, name, before.get(name, _ABSENT))


def _switch_jax_to_64_bits(undo: contextlib.ExitStack) -> None:
    with contextlib.suppress(ImportError):  # The model may not be what uses it.
        config = importlib.import_module("jax").config
        undo.callback(config.update, "jax_enable_x64", config.jax_enable_x64)
        config.update("jax_enable_x64", True)


def _allow_pools(start_method: str, undo: contextlib.ExitStack) -> None:
    """Dask's nanny makes its worker a daemon, which may have no children, and changes how they would be started."""
    process = multiprocessing.current_process()
    undo.callback(setattr, process, "daemon", process.daemon)
    process.daemon = False
    if start_method in multiprocessing.get_all_start_methods():
        undo.callback(multiprocessing.set_start_method, multiprocessing.get_start_method(allow_none=True), force=True)
        multiprocessing.set_start_method(start_method, force=True)
    if callable(signal.getsignal(signal.SIGTERM)):
        processes.default_in_children([signal.SIGTERM])


def _set(mapping: MutableMapping[str, Any], key: str, value: Any, undo: contextlib.ExitStack) -> None:
    undo.callback(_put, mapping, key, mapping.get(key, _ABSENT))
    _put(mapping, key, value)


def _put(mapping: MutableMapping[str, Any], key: str, value: Any) -> None:
    if value is _ABSENT:
        mapping.pop(key, None)
    else:
        mapping[key] = value


class _Finder(importlib.abc.MetaPathFinder):
    """Imports the shipped files. Each keeps its own `__file__`, by which it may find data in a shared folder."""

    def __init__(self, sources: dict[str, SourceFile]) -> None:
        self._sources = sources

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        source = self._sources.get(fullname)
        if source is None:
            return None
        spec = importlib.machinery.ModuleSpec(fullname, _Loader(source) if source.file else None, origin=source.file)
        spec.has_location = source.file is not None
        spec.submodule_search_locations = source.folders
        return spec


class _Loader(importlib.machinery.SourceFileLoader):
    def __init__(self, source: SourceFile) -> None:
        self.path = str(source.file)
        self._text = source.text

    def get_filename(self, name: str | None = None) -> str:
        return self.path

    def get_data(self, path: str) -> bytes:
        return self._text if path == self.path else super().get_data(path)

    def path_stats(self, path: str) -> Any:
        raise OSError  # So no compiled copy is read or written.
