"""Pickling a job for workers that may not share the user's files."""

import site
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

import cloudpickle

from ensemble.backends.driver import Job
from ensemble.errors import InputError

_PACKAGE = Path(__file__).resolve().parent.parent


def _own_modules() -> list[ModuleType]:
    """The imported modules that are not installed, such as a model's file and those beside it."""
    installed = [*sysconfig.get_paths().values(), *site.getsitepackages(), site.getusersitepackages()]
    installed = [str(Path(folder).resolve()) + "/" for folder in installed if folder != sysconfig.get_path("data")]
    own = []
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if (
            "." in name
            and name.partition(".")[0] in sys.modules
            and vars(sys.modules[name.partition(".")[0]]).get("__file__")
        ):
            continue  # It goes as its package does.
        if isinstance(file, str) and file.endswith(".py") and name == module.__name__ != "__main__":
            path = Path(file).resolve()
            if (
                not str(path).startswith(tuple(installed))
                and "site-packages" not in path.parts
                and path.parent != _PACKAGE
            ):
                own.append(module)
    return own


def pack(job: Job) -> bytes:
    """The user's own modules go by value. If they hold something that cannot, workers must import them instead."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _own_modules() if module.__name__ not in registered]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(job))
    except Exception:
        pass
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to Dask workers: {error}. "
            "Open files, locks and connections inside the model's function, or run it in serial or under MPI."
        ) from None


def own_folders() -> list[str]:
    """The folders on the import path that are not part of the installation."""
    prefixes = tuple({sys.prefix + "/lib", sys.base_prefix + "/lib"})
    return [str(Path(folder).resolve()) for folder in sys.path if not folder.startswith(prefixes)]
