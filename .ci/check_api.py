"""Fails if the checkout breaks what the last release offered: python .ci/check_api.py

Public are the names in `__all__` lists and in the API reference, with their members; every other
function and class of a module, unless its name starts with an underscore; and the config keys.
"""

import io
import re
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import griffe
import yaml

RELEASE = "4d98587"
ROOT = Path(__file__).resolve().parent.parent
PACKAGE = "mortorch"
# Functions whose released **keywords went to a class. They may name each of its arguments instead.
KEYWORDS_OF = {"mortorch.api.fit": "mortorch.training.options.Options"}


def extract_release(folder: Path, commit: str = RELEASE) -> None:
    archive = subprocess.run(
        ["git", "archive", commit, PACKAGE, "conf", "docs/api.md"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        sys.exit(
            f"The API check needs the released commit {commit}, which this checkout's history lacks. "
            "Use a full clone, or run `git fetch --unshallow`."
        )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def load(root: Path) -> griffe.Module:
    """Read without running it. Griffe sees lazy names by their imports under TYPE_CHECKING."""
    return griffe.load(PACKAGE, search_paths=[root], try_relative_path=False, allow_inspection=False)


def modules_of(module: griffe.Module) -> Iterator[griffe.Module]:
    yield module
    for member in module.members.values():
        if not member.is_alias and member.is_module:
            yield from modules_of(member)


def exported(module: griffe.Module) -> set[str]:
    """The names in `__all__`. The top package computes that list from its tables of lazy names."""
    if module.path != PACKAGE:
        return {str(name) for name in module.exports or ()}
    listed = f"import {PACKAGE}; print(*{PACKAGE}.__all__)"
    root = module.filepath.parent.parent
    return set(subprocess.check_output([sys.executable, "-B", "-c", listed], cwd=root, text=True).split())


def documented(root: Path) -> Iterator[str]:
    """The paths of the entries of the API reference."""
    for section in re.split(r"^## ", (root / "docs/api.md").read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]:
        yield from (f"{section.split()[0]}.{name}" for name in re.findall(r"^### (\w+)", section, re.MULTILINE))


def mark_public(package: griffe.Module, root: Path) -> None:
    """Replaces griffe's own idea of what is public by ours."""
    promised, classes = list(documented(root)), []
    for module in modules_of(package):
        names = exported(module)
        promised += [f"{module.path}.{name}" for name in names]
        for name, member in module.members.items():
            defined_here = not member.is_alias and not member.is_attribute
            member.public = name in names or (defined_here and not name.startswith("_"))
            classes += [member] if defined_here and member.is_class else []
    promised_classes = [own for path in promised if (own := package.modules_collection[path]).is_class]
    with_members = {kind.canonical_path for own in promised_classes for kind in (own, *own.mro())}
    for own in classes:
        if own.path not in with_members:
            for name, member in own.members.items():
                member.public = name == "__init__"


def broken_code(released: Path, current: Path) -> Iterator[str]:
    old, new = load(released), load(current)
    mark_public(old, released)
    for breakage in griffe.find_breaking_changes(old, new):
        argument = next(
            (own for own in (breakage.old_value, breakage.new_value) if type(own) is griffe.Parameter), None
        )
        if argument and argument.kind is griffe.ParameterKind.var_keyword and breakage.obj.path in KEYWORDS_OF:
            keywords = old.modules_collection[KEYWORDS_OF[breakage.obj.path]].parameters
            lost = [own.name for own in keywords if own.name != "self" and own.name not in breakage.obj.parameters]
            yield from (f"{breakage.obj.path}({name}): Parameter was removed" for name in lost)
        # Which expression gives an attribute its value is no part of the interface.
        elif breakage.kind is not griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE:
            yield f"{breakage.obj.path}{f'({argument.name})' if argument else ''}: {breakage.kind.value}"
    remaining = {module.path: module for module in modules_of(new)}
    for module in modules_of(old):
        if module.path in remaining:
            yield from lost_names(module, remaining[module.path])


def lost_names(old: griffe.Module, new: griffe.Module) -> Iterator[str]:
    """What griffe passes over: a name that is no longer exported, or whose import leads nowhere."""
    yield from (f"{old.path}.{name}: No longer in __all__" for name in sorted(exported(old) - exported(new)))
    for name, member in old.members.items():
        if member.public and name in new.members and not resolves(new.members[name]):
            yield f"{old.path}.{name}: Cannot be imported"


def resolves(member: griffe.Object | griffe.Alias) -> bool:
    try:
        return not member.is_alias or member.final_target is not None
    except griffe.AliasResolutionError:
        return False


def keys_of(node: object, prefix: str = "") -> Iterator[str]:
    if isinstance(node, dict):
        for key, value in node.items():
            # Published figures and Hydra's own lists are content, and no settings.
            if key not in ("defaults", "published"):
                yield f"{prefix}{key}"
                yield from keys_of(value, f"{prefix}{key}.")


def broken_config(released: Path, current: Path) -> Iterator[str]:
    for file in sorted(released.glob("conf/**/*.yaml")):
        name = file.relative_to(released)
        if not (current / name).is_file():
            yield f"{name}: File was removed"
            continue
        old, new = (set(keys_of(yaml.safe_load((root / name).read_bytes()))) for root in (released, current))
        yield from (f"{name}: Key {key} was removed" for key in sorted(old - new))


def breakages(released: Path, current: Path) -> list[str]:
    return [*broken_code(released, current), *broken_config(released, current)]


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        extract_release(Path(temporary))
        found = breakages(Path(temporary), ROOT)
    if found:
        sys.exit("\n".join([f"These changes break the released commit {RELEASE}:", *found]))
    print(f"The public API of {RELEASE} is intact.")
