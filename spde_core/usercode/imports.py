"""Running a Python file with modules of its own, which Python's table of imports does not keep.

Two studies may each have a helpers.py, and a helper may be edited between two runs in one
process. So a study's modules are read afresh, and are known only to the study's own functions.
"""

import builtins
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec, resolve_name, spec_from_file_location
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from spde_core.usercode.instructions import Import
from spde_core.usercode.origins import is_compiled, is_users_file, is_users_module

OWN_MODULES = "__spde_modules__"
"""The global with the modules that a function's `import` statements find first."""
ENTRY = "__study__"
"""The name of a study file as a module. It is not __main__, so that the file can be a script."""
_ONE_FILE_AT_A_TIME = threading.RLock()
_IMPORTED_IN_STEPS: set[str] = set()
"""A user's modules that could be found only as a study ran. The next study reads them again."""


class Source(NamedTuple):
    """A file of code as it was when it was read."""

    filename: str
    content: bytes


def _import(
    name: str,
    globals: Mapping[str, Any] | None = None,
    locals: Mapping[str, Any] | None = None,
    fromlist: Sequence[str] | None = (),
    level: int = 0,
) -> ModuleType:
    """Do what `__import__` does, but look among the caller's own modules first."""
    if globals and (modules := globals.get(OWN_MODULES)):
        absolute = resolve_name("." * level + name, globals.get("__package__"))
        if absolute in modules:
            module: ModuleType = modules[absolute if fromlist else absolute.partition(".")[0]]
            return module
    if level or name in sys.modules or ENTRY in sys.modules:
        return builtins.__import__(name, globals, locals, fromlist or (), level)
    known = set(sys.modules.copy())
    module = builtins.__import__(name, globals, locals, fromlist or (), level)
    _IMPORTED_IN_STEPS.update(filter(_is_users_source, sys.modules.copy().keys() - known))
    return module


BUILTINS = vars(builtins) | {"__import__": _import}
"""The built-in names of a user's module that we have run or rebuilt."""


def users_modules_of(function: FunctionType, statement: Import) -> dict[str, ModuleType]:
    """Run one of a function's imports if it is of a user's module, and return what it binds.

    A library is not imported, since that may be slow and the function may never need it.
    """
    namespace = function.__globals__
    try:
        name = resolve_name("." * statement.level + statement.module, namespace.get("__package__"))
        package = name.partition(".")[0]
        if package not in namespace.get(OWN_MODULES, ()) and not _is_users_package(package):
            return {}
        return {
            name: _import(name, namespace, None, statement.names or ["__name__"]),
            package: _import(name, namespace),
        }
    except Exception:  # the function meets the same error, if it ever gets there
        return {}


def _is_users_package(name: str) -> bool:
    if name in sys.modules:
        return is_users_module(sys.modules[name])
    spec = find_spec(name)
    if spec is None or spec.origin in ("built-in", "frozen"):
        return False
    folders = spec.submodule_search_locations or ()
    return is_users_file(spec.origin or str(Path(next(iter(folders)), "__init__.py")))


class Program:
    """A study file and the user's modules that it imports, with their sources by module."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        """Take the study file's source under ENTRY, and those of any modules read earlier."""
        self.sources = dict(sources)
        self.folder = Path(sources[ENTRY].filename).parent
        self.library_folders: list[str] = []
        """Where the file has found libraries or compiled modules that Python alone would not."""
        self._modules: dict[str, ModuleType] = {}

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Let Python import from the file's folder, as it does for a script, and then undo that."""
        with _ONE_FILE_AT_A_TIME:
            _taken_out([*_IMPORTED_IN_STEPS & sys.modules.copy().keys()])
            _IMPORTED_IN_STEPS.clear()
            hidden = _taken_out([name for name in sys.modules.copy() if self._hides(name)])
            known, search_path, finders = set(sys.modules.copy()), sys.path, sys.meta_path
            sys.path_importer_cache.pop(str(self.folder), None)  # it may have new files
            # New lists, since another thread may be going through the old ones for an import.
            sys.path, place = [str(self.folder), *search_path], finders.index(PathFinder)
            sys.meta_path = [*finders[:place], self, *finders[place:]]
            try:
                yield
            finally:
                added = [
                    str(Path(entry).absolute()) for entry in sys.path if entry not in search_path
                ]
                sys.path = search_path
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
                new = sys.modules.copy().keys() - known
                ours = [name for name in new if name in self.sources or self._hides(name)]
                self._modules |= _taken_out(ours)
                self.library_folders = [*filter(_holds_an_import, [str(self.folder), *added])]
                sys.modules.update(hidden)

    def run(self) -> dict[str, Any]:
        """Run the study file, within `importable`, and return its globals."""
        spec = self._spec(ENTRY)
        module = sys.modules[ENTRY] = module_from_spec(spec)
        _Loader(self.sources[ENTRY], ENTRY, self._modules).exec_module(module)
        return vars(module)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Find a user's module and keep its source. Python calls this for each new import."""
        if name not in self.sources:
            spec = PathFinder.find_spec(name, path)
            is_source = spec and spec.origin and isinstance(spec.loader, SourceFileLoader)
            if not (spec and is_source and is_users_file(str(spec.origin))):
                return None
            self.sources[name] = Source(str(spec.origin), Path(str(spec.origin)).read_bytes())
        return self._spec(name)

    def _spec(self, name: str) -> ModuleSpec:
        source = self.sources[name]
        loader = _Loader(source, name, self._modules)
        spec = spec_from_file_location(name, source.filename, loader=loader)
        assert spec is not None
        return spec

    def _hides(self, name: str) -> bool:
        """Tell whether an imported module is a user's with a namesake beside the study file."""
        if not _is_users_source(name):
            return False
        package = name.partition(".")[0]
        is_beside = (self.folder / f"{package}.py").exists() or (self.folder / package).is_dir()
        return is_beside or package in self.sources


def _is_users_source(name: str) -> bool:
    """Tell whether an imported module is a user's, and can be imported a second time."""
    module = sys.modules.get(name)
    if name == "__main__" or not isinstance(module, ModuleType):
        return False
    return is_users_module(module) and not is_compiled(module)


def _taken_out(names: list[str]) -> dict[str, ModuleType]:
    """Remove these modules from Python's table, and return them."""
    for module in map(sys.modules.__getitem__, names):
        if "__path__" in vars(module):  # without an __init__.py, it would look up its parent
            module.__path__ = list(module.__path__)
    return {name: sys.modules.pop(name) for name in names}


def _holds_an_import(folder: str) -> bool:
    """Tell whether a module that is now imported has been found in this folder."""
    return any(
        str(vars(module).get("__file__")).startswith(f"{folder}/{name.partition('.')[0]}")
        for name, module in sys.modules.copy().items()
        if isinstance(module, ModuleType)
    )


class _Loader(SourceFileLoader):
    """Runs a source as it was read. Python's own cache misses an edit within the same second."""

    def __init__(self, source: Source, name: str, modules: dict[str, ModuleType]) -> None:
        super().__init__(name, source.filename)
        self._source, self._modules = source, modules

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._source.content, self._source.filename, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update({"__builtins__": BUILTINS, OWN_MODULES: self._modules})
        super().exec_module(module)
