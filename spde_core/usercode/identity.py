"""A hash of a user's code: its instructions, and all the values and helpers that it reaches.

The hash is the same in every process, and for a file that has moved or has other comments. A pickle
would not do, since it holds paths and line numbers, and sets in an order that changes.
"""

import copyreg
import ctypes
import hashlib
import importlib
import os
import pickle
import random
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path, PurePath
from types import (
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, NamedTuple

import numpy as np

from spde_core.usercode.imports import OWN_MODULES, users_modules_of
from spde_core.usercode.instructions import (
    attributes_named,
    globals_named,
    imports_within,
    instructions,
)
from spde_core.usercode.marks import CodeHash
from spde_core.usercode.origins import (
    is_cached_function,
    is_compiled,
    is_numba_function,
    is_numbas_envelope,
    is_users_definition,
    is_users_module,
    release_of,
)
from spde_core.usercode.views import shared_views

_LITERALS = (type(None), type(...), bool, int, float, complex, range)
_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__slotnames__", "_abc_impl"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__", "__orig_bases__"),
    *("__firstlineno__", "__static_attributes__", "__parameters__", "__warningregistry__"),
    *("__name__", "__file__", "__path__", "__package__", "__spec__", "__loader__", "__cached__"),
    *("__builtins__", OWN_MODULES),
}
"""What Python itself keeps in a class or a module. It decides no number."""
_OPAQUE_BUILTINS = {"eval", "exec", "globals", "__import__", "id"}
_OPAQUE_ATTRIBUTES = {"__subclasses__", "__globals__", "f_globals"}
"""With these, code reaches what its instructions do not name."""
_RANDOM_MODULES = {"numpy.random", "random"}
_HEAP_TYPE = 1 << 9


class Identity(NamedTuple):
    """What a walk through some code has found."""

    digest: str
    obstacles: list[str]
    """Why the digest may miss an edit. Without any, it identifies the code."""
    files: set[str]
    """The files, or the cells of a notebook, that define the code."""
    generators: list[str]
    """The names of the random generators that the code holds or calls."""
    cached: list[Any]
    """Its functions that keep their results or their machine code, helpers before callers."""


def identify(code: object, folder: Path) -> Identity:
    """Hash a callable or an object. Paths within `folder` count from there, as it may move."""
    walk = _Walk(folder)
    try:
        walk.add(code, "it")
        if walk.has_imported:  # a module may change other values as it is imported
            walk = _Walk(folder)
            walk.add(code, "it")
        walk.add_shared_memory()
    except RecursionError:
        walk.obstacles.append("its values nest too deeply to follow")
    except Exception as error:  # any class may misbehave when it is looked at
        walk.obstacles.append(f"one of its values cannot be read ({error!r})")
    digest = walk.hash.hexdigest()[:16]
    return Identity(digest, walk.obstacles, walk.files, walk.generators, walk.cached)


class _UsersName(str):
    """The user's name for a library's object, which also serves for all that is inside it."""


class _Walk:
    """Feeds a value and all that it reaches to a hash. A library's code counts by its name."""

    def __init__(self, folder: Path) -> None:
        self.hash, self.obstacles, self.files = hashlib.sha256(), list[str](), set[str]()
        self.generators: list[str] = []
        self.cached: list[Any] = []
        self.has_imported, self._folder = False, folder
        self._seen: dict[int, tuple[int, object]] = {}  # it keeps each alive, and so its id unique
        self._names_by_module: dict[str, dict[int, str]] = {}

    def add(self, value: Any, place: str) -> None:
        """Add any value. `place` names it, for a user who has to be told that it is an obstacle."""
        kind = type(value)
        if kind in _LITERALS:
            self._write(kind.__name__, hex(value) if kind is int else repr(value))
        elif kind is str:
            self._write("text", self._relative(value))
        elif kind is CodeHash:  # an `Equation` has one for each callable, which is reached too
            self._write("hash")
        elif kind in (bytes, bytearray):
            self._write("bytes", hashlib.sha256(value).hexdigest())
        elif isinstance(value, PurePath):
            self._write("path", self._relative(str(value)))
        elif kind is tuple:
            self._add_all("tuple", value, place)
        elif kind in (set, frozenset):
            self._write("set", *sorted(self._digest_apart(member, place) for member in value))
        elif kind is CodeType:
            self._add_all("code", instructions(value), place)
        elif _finds_code_by_name(value):
            self.obstacles.append(f"{place} can reach any code by its name")
        elif not is_users_definition(value) and (name := self._name_in_library(value)):
            is_random = any(f"{name}.".startswith(f"{module}.") for module in _RANDOM_MODULES)
            if is_random and not isinstance(place, _UsersName):  # SciPy's distributions hold one
                self.generators.append(place)
            self._write("library", name, release_of(name.partition(".")[0]))
        elif id(value) in self._seen:
            self._write("again", str(self._seen[id(value)][0]))
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_object(value, place)

    def add_shared_memory(self) -> None:
        """Add which of the arrays so far are views of one another."""
        views = shared_views(value for _, value in self._seen.values())
        first_users: dict[int, int] = {}
        for key, (number, _) in self._seen.items():
            if view := views.get(key):
                first_user = first_users.setdefault(id(view.block), number)
                self.add((number, first_user, view.offset, view.strides), "an array")

    def _add_object(self, value: Any, place: str) -> None:
        """Add a value that may refer to itself."""
        kind = type(value)
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            self.generators.append(place)
        if kind is list:
            self._add_all("list", value, place)
        elif kind in (dict, MappingProxyType):
            self._add_named("dict", value, place)
        elif kind is np.ndarray and not value.dtype.hasobject:
            self.add((value.dtype.descr, value.shape, value.tobytes()), place)
        elif kind is FunctionType:
            self._add_function(value, place)
        elif isinstance(value, ModuleType):
            self._add_module(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, ctypes.CDLL):
            self.obstacles.append(f"{place} is a compiled library")
        elif parts := _parts_of_wrapper(value):
            self._add_all("wrapper", (kind, *parts), place)
            if is_cached_function(value) or is_numba_function(value):
                self.cached.append(value)
        else:
            self._add_as_pickled(value, place)

    def _add_function(self, function: FunctionType, place: str) -> None:
        code, namespace = function.__code__, function.__globals__
        is_users = is_users_definition(function)
        place = f"`{function.__name__}`" if is_users else _UsersName(place)
        defaults = function.__defaults__, function.__kwdefaults__
        self._add_all("function", (function.__name__, code, defaults), place)
        self._add_named("attributes", _without_bookkeeping(vars(function)), place)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the variable has no value yet
                self._add_named("closure", {name: cell.cell_contents}, place)
        if not is_users:  # a library's decorator has made it
            self._write(release_of(str(namespace.get("__name__")).partition(".")[0]))
            return
        self.files.add(code.co_filename)
        for name, *attributes in globals_named(code):
            if name in namespace:
                self._add_through(namespace[name], name, attributes)
            elif name in _OPAQUE_BUILTINS:
                self.obstacles.append(f"{place} uses `{name}`")
        for name in sorted(attributes_named(code) & _OPAQUE_ATTRIBUTES):
            self.obstacles.append(f"{place} uses `{name}`")
        for statement in imports_within(code):
            modules = users_modules_of(function, statement)
            self.has_imported |= bool(modules)
            if not modules:
                self._add_library_import(
                    statement.module, attributes_named(code) | {*statement.names}
                )
            elif statement.names:
                for name in statement.names:
                    self._add_through(next(iter(modules.values())), statement.module, [name])
            else:
                self._add_all("import", modules.values(), place)

    def _add_library_import(self, module: str, names: set[str]) -> None:
        """Add an import within a function that reads attributes with these names."""
        package = module.partition(".")[0]
        if package in ("importlib", "runpy") or (package == "sys" and names & {"path", "modules"}):
            self.obstacles.append(f"`{package}` can reach any code by its name")
        self._write("import", release_of(package))

    def _add_through(self, value: Any, name: str, attributes: list[str]) -> None:
        """Add a global. Of a user's module only that counts which the code takes from it."""
        for attribute in attributes:
            if isinstance(value, ModuleType) and f"{value.__name__}.{attribute}" in _RANDOM_MODULES:
                self.generators.append(f"`{name}.{attribute}`")
            if not isinstance(value, ModuleType) or attribute not in vars(value):
                break
            taken = vars(value)[attribute]
            if is_users_module(value) and not is_compiled(value):
                self.files.add(str(vars(value).get("__file__")))
            elif not _finds_code_by_name(taken):
                break
            value, name = taken, f"{name}.{attribute}"
        self._write("global", name)
        self.add(value, f"`{name}`")

    def _add_module(self, module: ModuleType) -> None:
        if is_compiled(module):
            # The process keeps the machine code that it has loaded, whatever the file has become.
            self.obstacles.append(f"the module `{module.__name__}` is compiled")
        else:
            self.files.add(str(vars(module).get("__file__")))
            self._add_named("module", _without_bookkeeping(vars(module)), f"`{module.__name__}`")

    def _add_class(self, cls: type) -> None:
        place = f"`{cls.__name__}`"
        if not cls.__flags__ & _HEAP_TYPE:
            self.obstacles.append(f"the class {place} is compiled")
            return
        attributes = {
            name: value
            for name, value in _without_bookkeeping(vars(cls)).items()
            if not isinstance(value, GetSetDescriptorType | MemberDescriptorType)
        }
        self._add_all("class", (cls.__name__, type(cls), cls.__bases__), place)
        self._add_named("attributes", attributes, place)

    def _add_as_pickled(self, value: Any, place: str) -> None:
        """Add an object by the parts from which a pickle would rebuild it."""
        kind = type(value)
        if not is_users_module(sys.modules.get(kind.__module__)):
            place = _UsersName(place)
        try:
            reducer = copyreg.dispatch_table.get(kind)
            reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
            if isinstance(reduced, str):
                self._add_named_elsewhere(value, reduced)
                return
            maker, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
            items, pairs = list(items or ()), list(pairs or ())
        except RecursionError:
            raise
        except Exception:  # any class may refuse in its own way
            self.obstacles.append(f"{place} holds a {kind.__name__}, which cannot be read")
            return
        if isinstance(value, set | frozenset):
            arguments = (frozenset(value),)
        if isinstance(value, np.ndarray):  # its pickle lacks the attributes of a subclass
            state = state, getattr(value, "__dict__", None)
        self._add_all("object", (kind, maker, arguments, state, items, pairs), place)

    def _add_named_elsewhere(self, value: Any, name: str) -> None:
        """Add an object that a pickle holds by its name alone, or raise if that says too little."""
        module = pickle.whichmodule(value, name)  # type: ignore[attr-defined]
        if type(value).__module__ == "typing":
            self._write("typing", name)
        elif _library_has(module, name, value):
            self._write("library", module, name, release_of(module.partition(".")[0]))
        else:
            raise pickle.PicklingError(name)

    def _name_in_library(self, value: Any) -> str | None:
        """Return the full name of a library's module, function, class or single object."""
        if isinstance(value, ModuleType):
            return None if is_users_module(value) else value.__name__
        with suppress(Exception):  # any class may have a `__getattr__` that fails
            module, name = value.__module__, value.__qualname__
            is_built_in = isinstance(value, type) and not value.__flags__ & _HEAP_TYPE
            if _library_has(module, name, value) or (
                is_built_in and not is_users_module(sys.modules.get(module))
            ):
                return f"{module}.{name}"
        # Such an object may have a state that differs by process, as NumPy's own generator has.
        module = type(value).__module__
        if module not in self._names_by_module:
            loaded = sys.modules.get(module)
            members = {} if is_users_module(loaded) or module == "builtins" else vars(loaded).copy()
            self._names_by_module[module] = {id(item): name for name, item in members.items()}
        member = self._names_by_module[module].get(id(value))
        return member and f"{module}.{member}"

    def _add_all(self, label: str, values: Iterable[Any], place: str) -> None:
        self._write(label)
        for value in values:
            self.add(value, place)
        self._write("end")

    def _add_named(self, label: str, values: Mapping[Any, Any], place: str) -> None:
        self._write(label)
        for name, value in list(values.items()):
            self.add(name, place)
            is_named = isinstance(name, str) and not isinstance(place, _UsersName)
            self.add(value, f"`{name}`" if is_named else place)
        self._write("end")

    def _digest_apart(self, member: object, place: str) -> str:
        """Hash a member of a set so that the other members, and their order, do not matter."""
        outer_hash, outer_seen = self.hash, self._seen
        self.hash, self._seen = hashlib.sha256(), dict(outer_seen)
        try:
            self.add(member, place)
            return self.hash.hexdigest()
        finally:
            self.hash, self._seen = outer_hash, outer_seen

    def _relative(self, text: str) -> str:
        folder = str(self._folder)
        is_within = text == folder or text.startswith(folder + os.sep)
        return f"\0folder{text.removeprefix(folder)}" if is_within else text

    def _write(self, *words: str) -> None:
        for word in words:
            self.hash.update(f"{len(word)}:{word}".encode(errors="backslashreplace"))


def _finds_code_by_name(value: object) -> bool:
    finders = eval, exec, globals, __import__, importlib.import_module, sys.modules, sys.path
    return any(value is finder for finder in finders)


def _without_bookkeeping(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return the names that a user has defined, sorted, since their order decides nothing."""
    return {name: namespace[name] for name in sorted(namespace) if name not in _BOOKKEEPING}


def _library_has(module: str, name: str, value: object) -> bool:
    """Tell whether a library's module has this very value under that dotted name."""
    member: Any = sys.modules.get(module)
    if is_users_module(member):
        return False
    for part in name.split("."):
        member = getattr(member, part, None)
    return member is value


def _parts_of_wrapper(value: Any) -> tuple[object, ...]:
    """Return what a method, a property, a cache, a compiler or a factorisation holds."""
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if isinstance(value, property):
        return value.fget, value.fset, value.fdel
    if isinstance(value, cached_property):
        return (value.func,)
    if isinstance(value, np.vectorize):  # its cache fills as it is called
        return value.pyfunc, value.otypes, value.excluded, value.signature
    if type(value).__name__ == "SuperLU":  # it has no pickle, and implicit steps often hold one
        return value.L, value.U, value.perm_r, value.perm_c
    if is_numbas_envelope(value):
        return value.ctor, value.states
    if is_cached_function(value):
        return (value.__wrapped__,)
    if is_numba_function(value):
        declared = [] if getattr(value, "_can_compile", True) else value.nopython_signatures
        return value.py_func, repr(sorted(value.targetoptions.items())), repr(declared)
    return ()
