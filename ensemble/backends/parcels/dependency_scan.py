"""Which of the user's modules a job needs, and what may have changed in them since they were imported.

A worker imports the files afresh. But a script may since have set a variable or an attribute of a class, or filled a
dictionary that is a function's default. And a file may have been edited, with no reload. So these are sent as they
stand, and put in place after the import. Only what some function names is sent.
"""

import abc
import contextlib
import dis
import io
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

# A module that uses one of these as it is imported makes something for its own process, such as a scratch folder.
# Of its values, only arrays and floats are sent.
_OF_ONE_PROCESS = {
    *("worker", "getpid", "gethostname", "current_process", "uuid1", "uuid4"),
    *("mkdtemp", "mkstemp", "TemporaryDirectory", "NamedTemporaryFile"),
}


class State(NamedTuple):
    variables: dict[str, dict[str, Any]]  # by module
    attributes: list[tuple[FunctionType | type, str, Any]]  # whose, which, and its value

    def restore(self) -> None:
        for module, values in self.variables.items():
            vars(sys.modules[module]).update(values)
        for owner, name, value in self.attributes:
            setattr(owner, name, value)


class Pickler(cloudpickle.Pickler):
    """Notes the functions, classes and modules that it meets."""

    def __init__(self, file: Any) -> None:
        super().__init__(file, protocol=5)
        self.met: list[Any] = []

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, type | ModuleType) or callable(thing):
            self.met.append(thing)
        return super().reducer_override(thing)


class _Nowhere:
    def write(self, data: Any) -> None:
        pass


class DependencyScan:
    """`modules` has each of the user's, by name, with the text of its file."""

    def __init__(self, modules: dict[str, tuple[ModuleType, bytes]]) -> None:
        self.needed: dict[str, CodeType] = {}  # as compiled from that text
        self.uses_main = False
        self._modules = modules
        self._noted: set[CodeType] = set()  # of the functions that have been met
        self._read: set[str] = set()  # the names in them

    def state(self, job: object) -> State:
        """A value that cannot be pickled is left to the worker's own import."""
        self._visit(job)
        state = State({}, [])
        tried = set()
        while fresh := [found for found in self._values() if (id(found[0]), found[1]) not in tried]:
            for owner, name, value in fresh:
                tried.add((id(owner), name))
                with contextlib.suppress(Exception):
                    self._visit((owner, value))
                    if isinstance(owner, ModuleType):
                        state.variables.setdefault(owner.__name__, {})[name] = value
                    else:
                        state.attributes.append((owner, name, value))
        return state

    def _values(self) -> Iterator[tuple[Any, str, Any]]:
        """Those that are to be sent, as far as is known yet: whose each is, its name, and itself."""
        for name, code in self.needed.items():
            module, _ = self._modules[name]
            as_filed = set(_within(code))
            anywhere = set(code.co_names).union(*(inner.co_names for inner in as_filed))
            for owner in module, *_definitions(module, name):
                if not isinstance(owner, FunctionType):
                    uses = code.co_names if owner is module else anywhere  # A class may make its own at any time.
                    data = {key: vars(owner)[key] for key in self._read & set(vars(owner)) if _is_data(owner, key)}
                    yield from ((owner, key, value) for key, value in data.items() if _travels(value, uses))
                elif owner.__code__.co_filename == module.__file__:
                    yield from ((owner, key, getattr(owner, key)) for key in _changeable(owner, code, as_filed))

    def _visit(self, value: Any) -> None:
        pickler = Pickler(_Nowhere())
        pickler.dump(value)
        for thing in pickler.met:
            module = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
            self.uses_main |= module == "__main__"
            if isinstance(thing, FunctionType):
                self._note([thing.__code__, *_within(thing.__code__)])
            self._need(module)

    def _need(self, module: Any) -> None:
        if module in self._modules and module not in self.needed:
            self.needed[module] = compile(self._modules[module][1], module, "exec", dont_inherit=True)
            self._note(list(_within(self.needed[module])))

    def _note(self, functions: list[CodeType]) -> None:
        """What they name, and the modules that they import only when they are called."""
        for code in set(functions) - self._noted:
            self._noted.add(code)
            self._read.update(code.co_names)
            imported = {one.argval for one in dis.get_instructions(code) if one.opname.startswith("IMPORT_")}
            for module in self._modules if imported else ():
                if any(f".{module}".endswith(f".{name}") for name in imported):
                    self._need(module)


def _within(code: CodeType) -> Iterator[CodeType]:
    """The code of the functions and classes that it defines, at any depth."""
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _within(constant)


def _definitions(owner: ModuleType | type, module: str) -> Iterator[FunctionType | type]:
    """Its own functions and classes, and theirs, which a worker finds by their names."""
    prefix = f"{owner.__qualname__}." if isinstance(owner, type) else ""
    for name, thing in list(vars(owner).items()):
        if isinstance(thing, FunctionType | type) and (thing.__module__, thing.__qualname__) == (module, prefix + name):
            yield thing
            if isinstance(thing, type):
                yield from _definitions(thing, module)


def _is_data(owner: ModuleType | type, name: str) -> bool:
    """Rather than what the import defines."""
    value = vars(owner)[name]
    if name.startswith("__"):
        return False
    if isinstance(owner, type):
        is_plain = type(owner) in (type, abc.ABCMeta)  # Any other, such as an Enum, looks after its own attributes.
        return is_plain and not (hasattr(value, "__get__") or callable(value))
    origin = getattr(value, "__module__", None), getattr(value, "__name__", None)
    return not (callable(value) and origin == (owner.__name__, name))


def _travels(value: Any, names_used: Iterable[str]) -> bool:
    if _OF_ONE_PROCESS.intersection(names_used):
        return isinstance(value, np.ndarray | float | ModuleType)
    return not isinstance(value, io.IOBase)


def _changeable(function: FunctionType, module: CodeType, as_filed: set[CodeType]) -> Iterator[str]:
    """The attributes in which it may differ from the function that its file defines."""
    if function.__code__ not in as_filed:
        yield "__code__"
    keywords = (function.__kwdefaults__ or {}).values()
    for name, defaults in ("__defaults__", function.__defaults__), ("__kwdefaults__", keywords):
        if defaults and all(_travels(value, module.co_names) for value in defaults):
            yield name
