"""Finds the user's own code that objects rest on, and gives a digest of each part as it runs in this process.

A module with a file counts as a whole, together with all that it imports. Installed packages, the standard library
and mortorch do not count. A class or function of a script or a notebook counts alone, by its bytecode and the globals
that it reads, so that the lines around it may change.
"""

import dis
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, reduce
from importlib.machinery import ModuleSpec, SourceFileLoader, all_suffixes
from importlib.util import cache_from_source, find_spec
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from mortorch._utils.description import (
    Describer,
    code_digest,
    digest_of,
    full_name_of,
    members_of,
    module_name_of,
    nested_code,
)
from mortorch._utils.source_file import SourceFile

_FOLDERS_OF_INSTALLED_PACKAGES = {"site-packages", "dist-packages"}


def user_code_of(*objects_or_module_names: Any) -> dict[str, str]:
    """The digest of each of the user's modules, and of each definition outside a file, that these rest on.

    Nothing is imported. A name may go on to something within its module, as "mine.Network" does.
    """
    search = _Search()
    for given in objects_or_module_names:
        if isinstance(given, str):
            search.add_name(given)
        else:
            search.describer.text(given)
    return search.finished()


def edited_since(recorded: Mapping[str, str]) -> list[str]:
    """The entries of an earlier `user_code_of` that are different now. Code that is not at hand cannot be judged."""
    present = user_code_of(*recorded)
    # Such an entry is a class that had outlived a reload, or a module that has left its package.
    lost = [name for name in recorded if name not in present and "<" not in name and any(_places_along(name))]
    return [name for name, digest in recorded.items() if present.get(name, digest) != digest or name in lost]


def file_of(name: str) -> Path | None:
    """The file that holds an entry of `user_code_of`; None for a notebook's cell."""
    if name.partition(".")[0] == "__main__":
        script = getattr(sys.modules.get("__main__"), "__file__", None)
        return Path(script) if script and Path(script).is_file() else None
    return next((place.file for place in reversed(list(_places_along(name))) if place.file), None)


def short_file_name(name: str) -> str | None:
    """The file of an entry from its top-level package on, as in mine/layers.py."""
    if (file := file_of(name)) is None:
        return None
    packages = sum(1 for place in _places_along(name) if place.folders)
    return "/".join(file.parts[-packages - 1 :])


@dataclass(frozen=True)
class _Place:
    """Where a module is. A package has `folders`, and a namespace package has no `file`."""

    name: str
    file: Path | None
    folders: tuple[Path, ...]


@dataclass(frozen=True)
class _Loaded:
    """What was known of a module when it was first met. A reload gives the module a new `spec`."""

    spec: ModuleSpec | None
    source: SourceFile
    former_code: str


_LOADED: dict[str, _Loaded] = {}


class _Search:
    def __init__(self) -> None:
        self.describer = Describer()
        self.digests: dict[str, str] = {}
        self.bodies: dict[str, set[str]] = {}
        self.met: dict[int, Any] = {}

    def finished(self) -> dict[str, str]:
        while self.describer.definitions:
            definition = self.describer.definitions.pop()
            if id(definition) not in self.met:
                self.met[id(definition)] = definition
                self._add_definition(definition)
        bodies = {name: digest_of(repr(sorted(texts))) for name, texts in self.bodies.items()}
        return dict(sorted((self.digests | bodies).items()))

    def add_name(self, name: str) -> None:
        top, _, rest = name.partition(".")
        if top in sys.modules and rest and _is_without_file(top):
            self.describer.text(_attribute(sys.modules[top], rest))
        for place in _places_along(name):
            if place.file and place.name not in self.digests:
                self._add_file(place.name, place.file, place.name if place.folders else place.name.rpartition(".")[0])
            if name == f"{place.name}.*" and place.folders:
                for listed in getattr(sys.modules.get(place.name), "__all__", ()):
                    self.add_name(f"{place.name}.{listed}")

    def _add_file(self, name: str, file: Path, package: str) -> None:
        module = sys.modules.get(name)
        try:
            source, digest = _as_loaded(name, module, file, package) if module else _as_on_disk(file, package)
        except OSError:  # it was deleted after its import, or is inside an archive
            held = [value for value in getattr(module, "__dict__", {}).items() if not value[0].startswith("__")]
            self.digests[name] = digest_of(repr([(key, self.describer.body(value)) for key, value in held]))
            return
        self.digests[name] = digest
        for imported in source.imports:
            self.add_name(imported)
        for value in list(getattr(module, "__dict__", {}).values()):  # those imported under a computed name
            if type(value) is ModuleType and not value.__name__.startswith(f"{name}."):
                self.add_name(value.__name__)

    def _add_definition(self, definition: Any) -> None:
        module = module_name_of(definition)
        if isinstance(definition, ModuleType):
            self._add_module(definition)
            return
        if isinstance(definition, type):
            self.describer.definitions += definition.__bases__
        if not _is_without_file(module):
            self.add_name(module)
            if module not in self.digests or not _is_superseded(definition):
                return
        self.bodies.setdefault(full_name_of(definition), set()).add(self.describer.body(definition))
        for imported in _imports_inside(definition):
            self.add_name(imported)

    def _add_module(self, module: ModuleType) -> None:
        """Code that holds a package reaches whichever of its modules have been imported."""
        self.add_name(module.__name__)
        if any(_places_along(module.__name__)):
            inside = [value for value in vars(module).values() if type(value) is ModuleType]
            self.describer.definitions += [held for held in inside if held.__name__.startswith(f"{module.__name__}.")]


def _as_on_disk(file: Path, package: str) -> tuple[SourceFile, str]:
    """For a module that is yet to be imported."""
    source = _parsed(file, package, file.read_bytes())
    if (cached := source.cached_code()) and cached[1] and not _drop_cache(file):
        return source, code_digest(cached[0])
    return source, source.digest


def _as_loaded(name: str, module: ModuleType, file: Path, package: str) -> tuple[SourceFile, str]:
    """The digest is that of the source only if nothing shows that other code was loaded."""
    spec = getattr(module, "__spec__", None)
    is_plain_import = type(getattr(spec, "loader", None)) is SourceFileLoader  # others may rewrite the code
    known = _LOADED.get(name)
    if known is None or known.spec is not spec or known.source.path != file:
        source, former_code = _parsed(file, package, file.read_bytes()), ""
        if is_plain_import and (cached := source.cached_code()):
            code, is_taken = cached
            if is_taken or not sys.dont_write_bytecode:  # an import of today's source would have renewed the cache
                former_code = code_digest(code)
            if is_taken:
                _drop_cache(file)
        known = _LOADED[name] = _Loaded(spec, source, former_code)
    deviations = known.source.deviations(vars(module)) if is_plain_import else {}
    if deviations or known.former_code:
        return known.source, digest_of(repr([known.source.digest, known.former_code, sorted(deviations.items())]))
    return known.source, known.source.digest


_parsed = cache(SourceFile)


def _drop_cache(file: Path) -> bool:
    """Removes bytecode that Python would take for that of the edited file."""
    with suppress(OSError):
        Path(cache_from_source(str(file))).unlink()
        return True
    return False


def _is_superseded(definition: Any) -> bool:
    """Whether its module has been reloaded since, and now has other code under that name."""
    if "<" in definition.__qualname__:
        return False
    present = _attribute(sys.modules.get(module_name_of(definition)), definition.__qualname__)
    if definition is present or definition is getattr(present, "__wrapped__", None):
        return False
    return Describer().body(definition, with_globals=False) != Describer().body(present, with_globals=False)


def _attribute(module: ModuleType | None, path: str) -> Any:
    return reduce(lambda holder, name: getattr(holder, name, None), path.split("."), module)


def _imports_inside(definition: Any) -> Iterator[str]:
    members = members_of(definition).values() if isinstance(definition, type) else [definition]
    for function in members:
        while isinstance(function, FunctionType):
            module = ""
            for step in (step for code in nested_code(function.__code__) for step in dis.get_instructions(code)):
                if step.opname == "IMPORT_NAME":
                    yield (module := step.argval)
                elif step.opname == "IMPORT_FROM":
                    yield f"{module}.{step.argval}"
            function = vars(function).get("__wrapped__")


def _is_without_file(name: str) -> bool:
    """Whether the module is a script, a notebook, or was made in memory."""
    top = name.partition(".")[0]
    if top == "__main__":
        return True
    if top == "mortorch" or top in sys.stdlib_module_names:
        return False
    if top not in sys.modules:
        return True
    return not any(key in getattr(sys.modules[top], "__dict__", {}) for key in ("__file__", "__path__"))


def _places_along(name: str) -> Iterator[_Place]:
    """The user's modules that an import of this dotted name runs."""
    top, *parts = name.split(".")
    place = _top_level_place(top)
    while place is not None:
        if all(map(_is_users, [place.file] if place.file else place.folders[:1])):
            yield place
        elif place.file:  # an installed namespace package may still have a part of the user's
            return
        place = _place_within(place, parts.pop(0)) if parts else None


def _top_level_place(name: str) -> _Place | None:
    if name in ("mortorch", "__main__") or not name.isidentifier():
        return None
    if name in sys.modules:
        return _place_of_loaded(name)
    if name in sys.stdlib_module_names or (spec := find_spec(name)) is None:
        return None
    file = Path(spec.origin) if spec.has_location and spec.origin else None
    return _Place(name, file, tuple(map(Path, spec.submodule_search_locations or ())))


def _place_of_loaded(name: str) -> _Place | None:
    attributes = getattr(sys.modules[name], "__dict__", {})
    file, folders = attributes.get("__file__"), tuple(map(Path, attributes.get("__path__") or ()))
    return _Place(name, Path(file) if file else None, folders) if file or folders else None


def _place_within(package: _Place, part: str) -> _Place | None:
    """As an import would find it, but without running the package."""
    name = f"{package.name}.{part}"
    if name in sys.modules:
        return _place_of_loaded(name)
    if not part.isidentifier():
        return None
    for folder in package.folders:
        if file := _first_file(folder / part / f"__init__{suffix}" for suffix in all_suffixes()):
            return _Place(name, file, (folder / part,))
        if file := _first_file(folder / f"{part}{suffix}" for suffix in all_suffixes()):
            return _Place(name, file, ())
    folders = tuple(folder / part for folder in package.folders if (folder / part).is_dir())
    return _Place(name, None, folders) if folders else None


def _first_file(candidates: Iterable[Path]) -> Path | None:
    return next(filter(Path.is_file, candidates), None)


@cache
def _is_users(path: Path) -> bool:
    is_installed = _FOLDERS_OF_INSTALLED_PACKAGES & set(path.parts)
    return not is_installed and not any(map(path.is_relative_to, _standard_library()))


@cache
def _standard_library() -> tuple[str, ...]:
    return sysconfig.get_path("stdlib"), str(Path(dis.__file__).parent)
