"""Fails if the checkout breaks what a release offered: python .ci/check_api.py

A release is read from git's history without running it. The checkout is imported, because old paths
reach it through an import hook. docs/guides/contributing.md lists what is guarded.
"""

import ast
import difflib
import dis
import inspect
import io
import json
import re
import subprocess
import sys
import tarfile
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache, cached_property, reduce
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import MagicMock

import griffe
import yaml

RELEASES = ("4d98587", "b29a299")
ROOT = Path(__file__).resolve().parent.parent
PACKAGE = "mortorch"
RETIRED_HELPERS = ROOT / ".ci/retired_helpers.txt"
# Functions whose released **keywords went to a class. They may name each of its arguments instead.
KEYWORDS_OF = {"mortorch.api.fit": "mortorch.training.options.Options"}
# No script calls these, and the constructor's signature is compared anyway.
CONSTRUCTION_HOOKS = ("__new__", "__post_init__", "__init_subclass__", "__slots__")

Kind = griffe.ParameterKind
POSITIONAL = (Kind.positional_only, Kind.positional_or_keyword)


class Break(NamedTuple):
    path: str
    cause: str


def extract_release(folder: Path, commit: str) -> None:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(
            f"This needs the released commit {commit}, which this checkout's history lacks. "
            "Use a full clone, or run `git fetch --unshallow`."
        )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


# What a release offers


def modules_of(module: griffe.Module) -> Iterator[griffe.Module]:
    yield module
    for member in module.members.values():
        if not member.is_alias and member.is_module and member.name != "__main__":
            yield from modules_of(member)


def definitions_of(module: griffe.Module) -> Iterator[griffe.Object]:
    for name, member in module.members.items():
        if not (member.is_alias or member.is_module or name.startswith("_")) and member.runtime:
            yield member


class UnpackedConstants(griffe.Extension):
    """Griffe passes over the names in `LOWEST, HIGHEST = 0, 110`."""

    def on_module_members(self, *, node: ast.Module, mod: griffe.Module, **_: Any) -> None:
        for statement in node.body:
            if isinstance(statement, ast.Assign) and isinstance(names := statement.targets[0], ast.Tuple):
                for position, name in enumerate(names.elts):
                    is_listed = isinstance(statement.value, ast.Tuple)
                    value = ast.unparse(statement.value.elts[position] if is_listed else statement.value)
                    value = value if is_listed else f"list({value})[{position}]"
                    mod.set_member(name.id, griffe.Attribute(name.id, value=value))


class Release:
    """The files of a release in the folder `root`. Griffe sees lazy names by their imports under TYPE_CHECKING."""

    def __init__(self, root: Path, package: str = PACKAGE) -> None:
        self.root = root
        self.package = griffe.load(
            package,
            search_paths=[root],
            extensions=griffe.load_extensions(UnpackedConstants),
            try_relative_path=False,
            allow_inspection=False,
        )
        self.modules = list(modules_of(self.package))

    def find(self, path: str) -> griffe.Object | None:
        """Where the object with this path is defined, if that is in the release."""
        first, *names = path.split(".")
        found = self.package if first == self.package.name else None
        for name in names:
            found = None if found is None else self.member(found, name)
        return found

    def defines(self, path: str) -> bool:
        try:
            return not self.package.modules_collection.get_member(path).is_alias
        except KeyError:
            return False

    def member(self, parent: griffe.Object, name: str) -> griffe.Object | None:
        found = parent.all_members.get(name)
        if found is not None and found.is_alias:
            return None if found.target_path == found.path else self.find(found.target_path)
        # A package may import a function from a module of the same name, which the function then hides.
        if found is not None and found.is_module and parent.imports.get(name) == f"{found.path}.{name}":
            return found.members[name]
        return found

    @cached_property
    def exports(self) -> dict[str, list[str]]:
        """The `__all__` list of each module. The top package computes its list from its tables of lazy names."""
        script = f"import {self.package.name} as package; print(*package.__all__)"
        top = subprocess.check_output([sys.executable, "-B", "-c", script], cwd=self.root, text=True).split()
        lists = {module.path: list(map(str, module.exports or ())) for module in self.modules}
        return lists | {self.package.path: top}

    @cached_property
    def manual(self) -> str:
        """The text of the pages and notebooks."""
        pages = [file.read_text(encoding="utf-8") for file in sorted(self.root.rglob("*.md"))]
        notebooks = [json.loads(file.read_bytes()) for file in sorted(self.root.rglob("*.ipynb"))]
        return "\n".join([*pages, *("".join(cell["source"]) for book in notebooks for cell in book["cells"])])

    @cached_property
    def named_paths(self) -> set[str]:
        """The import paths that the manual and the configs give, such as those under `_target_`."""
        package = self.package.name
        configs = "\n".join(file.read_text(encoding="utf-8") for file in self.root.glob("conf/**/*.yaml"))
        paths = set(re.findall(rf"\b{package}(?:\.\w+)+", f"{self.manual}\n{configs}"))
        for module, names in re.findall(rf"from ({package}[\w.]*) import (\([^)]*|.*)", self.manual):
            paths |= {f"{module}.{name}" for name in re.findall(r"\w+", names)}
        for section in re.split(r"^## ", self.manual, flags=re.MULTILINE):
            if heading := re.match(rf"{package}[\w.]*$", section, re.MULTILINE):
                paths |= {f"{heading[0]}.{name}" for name in re.findall(r"^### (\w+)", section, re.MULTILINE)}
        # Prose leaves out the package, as in `actuarial.Annuity`. A module's path may be a config key by chance.
        for short in re.findall(r"`(\w+(?:\.\w+)+)", self.manual):
            if (found := self.find(f"{package}.{short}")) is not None and not found.is_module:
                paths.add(f"{package}.{short}")
        found = {path: named for path in paths if (named := self.find(path)) is not None}
        # The path of a member stands for its class, with which it is compared.
        return {
            path.rpartition(".")[0] if named.parent and named.parent.is_class else path for path, named in found.items()
        }

    @cached_property
    def public_objects(self) -> dict[str, griffe.Object]:
        """What is exported or named, by each path under which it is."""
        exported = {f"{module}.{name}" for module, names in self.exports.items() for name in names}
        return {path: found for path in exported | self.named_paths if (found := self.find(path)) is not None}

    @cached_property
    def public_classes(self) -> set[str]:
        """Where the classes whose members are guarded are defined."""
        classes = [found for found in self.public_objects.values() if found.is_class]
        return {ancestor.path for found in classes for ancestor in (found, *found.mro())}

    @cached_property
    def documented(self) -> set[str]:
        """The paths that may never be retired: public objects, and those of their members that the manual names."""
        code = " ".join(re.findall(r"```.*?```|`[^`\n]+`", self.manual, re.DOTALL))
        words = {"__init__", *re.findall(r"\w+", code), *re.findall(r"\.(\w+)", self.manual)}
        paths = set(self.public_objects)
        for found in self.public_objects.values():
            paths.add(found.path)
            for name in words.intersection(found.all_members if found.is_class else ()):
                paths |= {f"{found.path}.{name}", found.all_members[name].canonical_path}
        return paths

    def value_of(self, expression: str | griffe.Expr, scope: griffe.Object) -> Any:
        """The value of a default. Constants have their released values; classes and functions are today's."""
        tree, names = ast.parse(str(expression), mode="eval"), {}
        for name in {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}:
            try:
                path = scope.resolve(name)
            except griffe.NameResolutionError:  # a builtin
                continue
            found = self.find(path)
            is_constant = found is not None and found.is_attribute
            names[name] = self.value_of(found.value, found.parent) if is_constant else present(path)
        return eval(compile(tree, "<default>", "eval"), names)


# What the checkout offers


def without_needing_triton(load: Callable[..., Any], *arguments: Any) -> Any:
    """Triton takes 1 GB and is seldom installed. The names and signatures of its kernels need none of it."""
    try:
        return load(*arguments)
    except ModuleNotFoundError as error:
        if error.name != "triton":
            raise
    triton = MagicMock(jit=lambda kernel=None, **_: kernel or (lambda later: later))
    sys.modules.update({"triton": triton, "triton.language": triton.language})
    try:
        return load(*arguments)
    finally:  # or torch would take it for the real one
        del sys.modules["triton"], sys.modules["triton.language"]


def present(path: str) -> Any:
    """What a script finds under this path: an attribute if there is one, or else a module to import."""

    def step(found: tuple[str, Any], name: str) -> tuple[str, Any]:
        longer = f"{found[0]}.{name}"
        return longer, getattr(found[1], name) if hasattr(found[1], name) else import_module(longer)

    first, *names = path.split(".")
    try:
        return reduce(step, names, (first, import_module(first)))[1]
    except ImportError:  # a function may hide the module of its name
        return resolve_name(path)


@cache
def instance_attributes(present_class: type) -> set[str]:
    """Fields, and whatever the methods assign to."""
    names = set()
    for ancestor in present_class.__mro__:
        names |= set(vars(ancestor).get("__annotations__", ()))
        for method in filter(inspect.isfunction, vars(ancestor).values()):
            steps = dis.get_instructions(inspect.unwrap(method))
            names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    return names


@cache
def present_homes(package: str) -> dict[str, list[str]]:
    """The modules that define each name today."""
    root = Path(import_module(package).__file__).parent.parent
    homes = defaultdict(list)
    for module in Release(root, package).modules:
        homes[module.name].append(module.parent.path if module.parent else package)
        for name, member in module.members.items():
            if not member.is_alias and not member.is_module:
                homes[name].append(module.path)
    return homes


def is_within(path: str, outer: str) -> bool:
    return f"{path}.".startswith(f"{outer}.")


def lost(path: str, error: Exception) -> Break:
    """An old path imports its new module on first use, so the error may be one of that module."""
    package, name = path.partition(".")[0], path.rpartition(".")[2]
    lacks_module = isinstance(error, ModuleNotFoundError) and is_within(path, str(error.name))
    if not lacks_module and not (isinstance(error, AttributeError) and error.name in path.split(".")):
        return Break(path, f"cannot be imported: {error!r}")
    homes = present_homes(package)
    alike = [name] if name in homes else difflib.get_close_matches(name, homes, n=2, cutoff=0.7)
    places = [f"{home}.{similar}" for similar in alike for home in homes[similar][:3]]
    return Break(path, f"is gone; see {', '.join(places)}" if places else "is gone")


# Comparing the two


def same_value(released: Any, current: Any) -> bool:
    if isinstance(released, bool) != isinstance(current, bool):
        return False
    if getattr(released, "__name__", None) == "<lambda>":  # two functions cannot be compared
        return callable(current)
    return released is current or released == current or repr(released) == repr(current)


def changed_default(release: Release, old: griffe.Parameter, scope: griffe.Object, current: Any) -> str | None:
    if repr(current) == "<factory>":  # the field of a dataclass
        return None
    try:
        if same_value(release.value_of(old.default, scope), current):
            return None
    except Exception as error:
        return f"had the default {old.default}, which now fails with {error!r}"
    return f"had the default {old.default}, and now has {current!r}"


def released_parameters(release: Release, function: griffe.Function, takes_keywords: bool) -> list[griffe.Parameter]:
    parameters = list(function.parameters)
    if function.path in KEYWORDS_OF and not takes_keywords and parameters[-1].kind is Kind.var_keyword:
        keywords = list(release.find(KEYWORDS_OF[function.path]).parameters)[1:]
        parameters[-1:] = [griffe.Parameter(old.name, kind=Kind.keyword_only, default=...) for old in keywords]
    return parameters


def broken_parameters(release: Release, function: griffe.Function, current: Any, takes_self: bool) -> Iterator[str]:
    parameters = list(inspect.signature(current).parameters.values())
    if takes_self and parameters and parameters[0].kind is not inspect.Parameter.VAR_POSITIONAL:
        del parameters[0]
    variadic = {new.kind.name.lower() for new in parameters if new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)}
    named = {new.name: new for new in parameters if new.kind.name.lower() not in variadic}
    positions = [new.name for new in named.values() if new.kind is not new.KEYWORD_ONLY]
    is_bound = function.parent.is_class and "staticmethod" not in function.labels
    released = released_parameters(release, function, "var_keyword" in variadic)[is_bound:]
    for position, old in enumerate(released):
        new = named.get(old.name)
        if old.kind in (Kind.var_positional, Kind.var_keyword):
            if old.kind.name not in variadic:
                yield f"parameter {old.name} no longer takes any number of arguments"
        elif new is None:
            passed_on = "var_keyword" in variadic and (old.kind is Kind.keyword_only or "var_positional" in variadic)
            if not passed_on:
                yield f"parameter {old.name} is gone"
        elif old.kind in POSITIONAL and positions[position : position + 1] != [old.name]:
            yield f"parameter {old.name} is no longer at position {position + 1}"
        elif new.kind is new.POSITIONAL_ONLY and old.kind is not Kind.positional_only:
            yield f"parameter {old.name} can no longer be given by name"
        elif old.default is not None and new.default is new.empty:
            yield f"parameter {old.name} is now required"
        elif old.default not in (None, ...) and (change := changed_default(release, old, function.parent, new.default)):
            yield f"parameter {old.name} {change}"
    for name in sorted(named.keys() - {old.name for old in released}):
        if named[name].default is inspect.Parameter.empty:
            yield f"parameter {name} is new and required"


def broken_member(release: Release, member: griffe.Object, present_class: type) -> Iterator[str]:
    name = member.name
    as_defined = inspect.getattr_static(present_class, name, None)
    if not hasattr(present_class, name):
        if name not in instance_attributes(present_class):
            alike = difflib.get_close_matches(name, dir(present_class), n=1, cutoff=0.7)
            yield f"is gone; see {alike[0]}" if alike else "is gone"
    elif not member.is_function:
        if "property" in member.labels and inspect.isfunction(as_defined):
            yield "was a property, and is now a method"
    elif not callable(method := getattr(present_class, name)):
        yield "can no longer be called"
    else:
        takes_self = not isinstance(as_defined, staticmethod | classmethod)
        if takes_self and member.labels & {"staticmethod", "classmethod"}:
            yield "now needs an instance"
        else:
            yield from broken_parameters(release, member, method, takes_self)


def broken_class(release: Release, released: griffe.Class, current: type) -> Iterator[Break]:
    bases = [base.canonical_path for base in released.bases]
    for base in bases:
        try:
            if not base.startswith("typing.") and not issubclass(
                current, present(base if "." in base else f"builtins.{base}")
            ):
                yield Break(released.path, f"is no longer a subclass of {base}")
        except (ImportError, AttributeError):
            continue  # the loss of the base is reported under its own path
    if "typing.NamedTuple" in bases:
        fields = tuple(
            name for name, member in released.members.items() if member.is_attribute and "property" not in member.labels
        )
        if getattr(current, "_fields", ()) != fields:
            yield Break(released.path, f"is no longer a tuple of {', '.join(fields)}")
    has_public_members = released.path in release.public_classes
    for name in released.all_members:
        is_special = name.startswith("__") and name not in CONSTRUCTION_HOOKS
        is_guarded = name == "__init__" or (has_public_members and (is_special or not name.startswith("_")))
        if is_guarded and (member := release.member(released, name)) is not None:
            # An inherited member is reported once, under the class that defined it.
            yield from (Break(member.path, cause) for cause in broken_member(release, member, current))


def broken_object(release: Release, released: griffe.Object, current: Any) -> Iterator[Break]:
    if released.is_class and not inspect.isclass(current):
        yield Break(released.path, "is no longer a class")
    elif released.is_class:
        yield from broken_class(release, released, current)
    elif released.is_function and not callable(current):
        yield Break(released.path, f"can no longer be called: it is {type(current).__name__}")
    elif released.is_function and released.parent.is_module:
        yield from (
            Break(released.path, cause) for cause in broken_parameters(release, released, current, takes_self=False)
        )


def broken_code(release: Release) -> Iterator[Break]:
    # All modules come first, since importing one may replace the package's attribute of the same name.
    modules = {}
    for module in release.modules:
        try:
            modules[module.path] = without_needing_triton(import_module, module.path)
        except Exception as error:
            yield lost(module.path, error)
    offered = {}
    for module in (module for module in release.modules if module.path in modules):
        current, exports = modules[module.path], release.exports[module.path]
        objects = {found.name: found for found in definitions_of(module)}
        for name, released in (objects | {name: release.member(module, name) for name in exports}).items():
            path = f"{module.path}.{name}"
            try:
                offered[path] = released, without_needing_triton(getattr, current, name)
            except Exception as error:
                yield lost(path, error)
                continue
            if name in exports and name not in getattr(current, "__all__", ()):
                yield Break(path, "is no longer in __all__")
    for path in sorted(release.named_paths - offered.keys()):
        try:
            offered[path] = release.find(path), without_needing_triton(present, path)
        except Exception as error:
            yield lost(path, error)
    compared = set()
    for released, current in offered.values():
        if released is not None and (released.path, id(current)) not in compared:
            compared.add((released.path, id(current)))
            yield from broken_object(release, released, current)


def keys_of(node: object, prefix: str = "") -> Iterator[str]:
    if isinstance(node, dict):
        for key, value in node.items():
            # Published figures and Hydra's own lists are content, and no settings.
            if key not in ("defaults", "published"):
                yield f"{prefix}{key}"
                yield from keys_of(value, f"{prefix}{key}.")


def keys_in(file: Path) -> set[str]:
    """Its own, and those of the files beside it that its `defaults` name."""
    content = yaml.safe_load(file.read_bytes())
    defaults = content.get("defaults", ()) if isinstance(content, dict) else ()
    bases = [file.with_name(f"{name}.yaml") for name in defaults if isinstance(name, str) and "/" not in name]
    return set(keys_of(content)).union(*(keys_in(base) for base in bases if base.is_file()))


def broken_config(released: Path, current: Path) -> Iterator[Break]:
    for file in sorted(released.glob("conf/**/*.yaml")):
        name = file.relative_to(released)
        if not (current / name).is_file():
            yield Break(name.as_posix(), "is gone")
            continue
        old, new = keys_in(file), keys_in(current / name)
        yield from (Break(name.as_posix(), f"key {key} is gone") for key in sorted(old - new))


def refused_retirements(releases: Sequence[Release], retired: Collection[str]) -> Iterator[Break]:
    for helper in retired:
        documented = sorted(path for release in releases for path in release.documented if is_within(path, helper))
        if documented:
            yield Break(helper, f"cannot be retired, since a release documents {documented[0]}")
        elif not any(release.defines(helper) for release in releases):
            yield Break(helper, "cannot be retired, since no release defines it")


def breaks(releases: Sequence[Release], current: Path, retired: Collection[str] = ()) -> list[str]:
    """One line for each break. The package must be importable from the folder `current`."""
    refused = list(refused_retirements(releases, retired))
    allowed = set(retired) - {refusal.path for refusal in refused}
    found = {each for release in releases for each in (*broken_code(release), *broken_config(release.root, current))}
    remaining = [each for each in found if not any(is_within(each.path, helper) for helper in allowed)]
    return [f"{path}: {cause}" for path, cause in sorted([*refused, *remaining])]


def retired_helpers() -> list[str]:
    return re.sub("#.*", "", RETIRED_HELPERS.read_text(encoding="utf-8")).split()


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT))
    warnings.simplefilter("ignore")  # an old path may warn that it has moved
    with TemporaryDirectory() as temporary:
        for commit in RELEASES:
            extract_release(Path(temporary, commit), commit)
        lines = breaks([Release(Path(temporary, commit)) for commit in RELEASES], ROOT, retired_helpers())
    if lines:
        sys.exit("\n".join([f"{len(lines)} changes break the releases {' and '.join(RELEASES)}:", *lines]))
    print(f"The public API of {' and '.join(RELEASES)} is intact.")
