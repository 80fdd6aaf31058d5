"""Loading the objects that a campaign names as "model.py:function"."""

import importlib.util
import re
import sys
import traceback
from itertools import takewhile
from pathlib import Path
from types import ModuleType
from typing import Any

from ensemble.errors import InputError, suggestion

_RELATIVE_IMPORT = re.compile(rb"^\s*from\s+\.", re.MULTILINE)


def beside(folder: Path, path: str) -> Path:
    """A path relative to a campaign's folder, which may have been written on Windows."""
    return folder / Path(path.replace("\\", "/")).expanduser()


def load_object(folder: Path, reference: str) -> Any:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"'{reference}' must have the form 'file.py:name'.")
    module = _module(beside(folder, file))
    if not hasattr(module, name):
        defined = [other for other in vars(module) if not other.startswith("_")]
        raise InputError(f"{file} defines no '{name}'. {suggestion(name, defined)}")
    return getattr(module, name)


def _module(given: Path) -> ModuleType:
    """Files beside it can be imported. It keeps its own name, unless another module has that.

    A file in a package is imported as a part of it, so that its relative imports work.
    """
    if not given.is_file():
        raise InputError(f"the model's file {given} does not exist.")
    path = given.resolve()
    try:
        return _in_package(path) or _alone(path, given.stem)
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"loading {given} failed{place}: {type(error).__name__}: {error}") from None


def _in_package(path: Path) -> ModuleType | None:
    """None if it is in no package, has no relative import, or its package's name is taken."""
    packages = list(takewhile(lambda folder: (folder / "__init__.py").is_file(), path.parents))
    if not packages or not _RELATIVE_IMPORT.search(path.read_bytes()):
        return None
    top = packages[-1]
    if getattr(sys.modules.get(top.name), "__path__", [str(top)])[0] != str(top):
        return None
    sys.path.insert(0, str(top.parent))
    parts = path.with_suffix("").relative_to(top.parent).parts
    return importlib.import_module(".".join(parts).removesuffix(".__init__"))


def _alone(path: Path, name: str) -> ModuleType:
    while name in sys.modules or name in sys.stdlib_module_names:
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return sys.modules[name]
        name += "_"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
