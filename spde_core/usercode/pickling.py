"""Pickles that hold a user's code itself, so that a job or a worker needs none of their files.

cloudpickle would only name what it can import, and a worker would then take the module that it has,
however old. It also merges a class with an earlier copy, which would change a notebook's own.
"""

import ctypes
import io
import marshal
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from spde_core.usercode.imports import BUILTINS, OWN_MODULES, users_modules_of
from spde_core.usercode.instructions import globals_named, imports_within
from spde_core.usercode.origins import (
    is_cached_function,
    is_compiled,
    is_numbas_envelope,
    is_users_definition,
    is_users_module,
)
from spde_core.usercode.views import View, shared_views

_OF_A_FUNCTION = ("__name__", "__qualname__", "__module__", "__defaults__", "__kwdefaults__")
_OF_EVERY_NAMESPACE = ("__name__", "__package__", "__file__")
_OF_THE_IMPORT = {"__builtins__", "__loader__", "__spec__", OWN_MODULES}
_REGISTRY_LOCK = threading.Lock()


def pickled_whole(value: object) -> bytes:
    """Pickle a value with all the user's functions, classes and modules that it reaches."""
    pickler = _Pickler(file := io.BytesIO(), {})
    pickler.dump(value)
    if views := shared_views(pickler.arrays):
        _Pickler(file := io.BytesIO(), views).dump(value)
    return file.getvalue()


def pickled_by_name(value: object) -> bytes:
    """Pickle a value for a process that imports the user's modules itself."""
    _ByName(file := io.BytesIO()).dump(value)
    return file.getvalue()


class _Namespace:
    """Stands for a user's globals in a pickle, and becomes an empty module that is then filled."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        self._namespace = namespace

    def __reduce__(self) -> tuple[Any, ...]:
        names = self._namespace.keys() & set(_OF_EVERY_NAMESPACE)
        return _new_module, ({name: self._namespace[name] for name in names},)


class _ByName(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles as cloudpickle does, but so that the copy of a Numba function compiles by itself.

    With its old key, Numba would return any earlier copy that a worker still has, with the globals
    of that time. With its module's name, it would look for a module that it cannot import.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._without_module: set[int] = set()
        self._key = uuid.uuid4().hex

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ctypes.CDLL):  # its copy would point into the memory of this process
            raise pickle.PicklingError("it has a compiled library")
        if not is_numbas_envelope(value):
            return super().reducer_override(value)
        states = value.states
        if "uuid" in states and "py_func" in states:
            self._without_module.add(id(states["py_func"]))
            states = states | {"uuid": f"{states['uuid']} {self._key}"}
        return type(value), (value.ctor, states)


class _Pickler(_ByName):
    """Makes each function or module empty first and fills it afterwards, as they form circles."""

    def __init__(self, file: io.BytesIO, views: dict[int, View]) -> None:
        super().__init__(file)
        self.arrays: list[object] = []
        self._views = views
        self._namespaces: dict[int, _Namespace] = {}
        self._cells: dict[int, CellType] = {}

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            self.arrays.append(value)
            return (
                (View.array, (self._views[id(value)],))
                if id(value) in self._views
                else NotImplemented
            )
        if isinstance(value, np.ndarray) and _is_defined_by_user(type(value)):
            attributes = getattr(value, "__dict__", {})  # NumPy's own pickle would lose them
            return _as_subclass, (np.array(value), type(value), attributes)
        if isinstance(value, FunctionType) and is_users_definition(value):
            return self._reduced_function(value)
        if isinstance(value, ModuleType) and is_users_module(value) and not is_compiled(value):
            members = {
                name: item for name, item in vars(value).items() if name not in _OF_THE_IMPORT
            }
            return _same, (self._stand_in(vars(value)),), members, None, None, _fill_module
        if isinstance(value, CodeType):  # cloudpickle drops the file's name, which errors show
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, cached_property):  # it has a lock
            return cached_property, (value.func,), {"attrname": value.attrname}
        if is_cached_function(value) and _is_defined_by_user(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, type | FunctionType) and _is_defined_by_user(value):
            return self._reduced_by_cloudpickle(value)
        return super().reducer_override(value)

    def _stand_in(self, namespace: dict[str, Any]) -> _Namespace:
        return self._namespaces.setdefault(id(namespace), _Namespace(namespace))

    def _reduced_function(self, function: FunctionType) -> tuple[Any, ...]:
        code, namespace, closure = function.__code__, function.__globals__, function.__closure__
        cells = tuple(self._cells.setdefault(id(cell), CellType()) for cell in closure or ())
        enclosed = {}
        for place, cell in enumerate(closure or ()):
            with suppress(ValueError):  # the variable has no value yet
                enclosed[place] = cell.cell_contents
        named = {name: namespace[name] for name, *_ in globals_named(code) if name in namespace}
        imported: dict[str, ModuleType] = {}
        for statement in imports_within(code):
            imported |= users_modules_of(function, statement)
        attributes = {name: getattr(function, name) for name in _OF_A_FUNCTION}
        if id(function) in self._without_module:
            attributes["__module__"] = None
        arguments = code, self._stand_in(namespace), cells, attributes
        state = vars(function), enclosed, named, imported
        return _new_function, arguments, state, None, None, _fill_function

    def _reduced_by_cloudpickle(self, value: type | FunctionType) -> Any:
        """Have cloudpickle take apart a user's class, or a function that a library has wrapped."""
        module = sys.modules.get(value.__module__)
        with _REGISTRY_LOCK:
            is_lent = module and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            if is_lent:
                cloudpickle.register_pickle_by_value(module)
            try:
                reduced = super().reducer_override(value)
            finally:
                if is_lent:
                    cloudpickle.unregister_pickle_by_value(module)
        if not isinstance(value, type) or reduced is NotImplemented:
            return reduced
        # The last argument but one is the key by which cloudpickle would find an earlier copy.
        maker, (*described, _, extra), *rest = reduced
        return maker, (*described, None, extra), *rest


def _is_defined_by_user(value: Any) -> bool:
    module = sys.modules.get(value.__module__)
    # Under a debugger or a profiler, __main__ is that tool's module.
    if value.__module__ == "__main__" or is_users_definition(value):
        return True
    return is_users_module(module) and not (module and is_compiled(module))


def _new_module(names: dict[str, Any]) -> ModuleType:
    module = ModuleType(str(names.get("__name__")))
    vars(module).update(names | {"__builtins__": BUILTINS, OWN_MODULES: {}})
    return module


def _same(module: ModuleType) -> ModuleType:
    return module


def _fill_module(module: ModuleType, members: dict[str, Any]) -> None:
    vars(module).update(members)


def _new_function(
    code: CodeType, module: ModuleType, cells: tuple[CellType, ...], attributes: dict[str, Any]
) -> FunctionType:
    function = FunctionType(code, vars(module), closure=cells or None)
    for name, attribute in attributes.items():
        setattr(function, name, attribute)
    return function


def _fill_function(function: FunctionType, state: tuple[dict[Any, Any], ...]) -> None:
    attributes, enclosed, named, imported = state
    vars(function).update(attributes)
    for place, cell in enumerate(function.__closure__ or ()):
        if place in enclosed:
            cell.cell_contents = enclosed[place]
    function.__globals__.update(named)
    function.__globals__[OWN_MODULES].update(imported)


def _as_subclass(array: Any, cls: type, attributes: dict[str, Any]) -> Any:
    array = array.view(cls)
    getattr(array, "__dict__", {}).update(attributes)
    return array


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)
