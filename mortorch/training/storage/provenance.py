"""The versions, the user's code and the device that a result came from. It holds no time and no absolute path."""

import json
import platform
import subprocess
import sys
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from mortorch._utils.description import digest_of
from mortorch._utils.user_code import edited_since, file_of, short_file_name
from mortorch.version import __version__

Provenance = dict[str, Any]

_LIBRARIES = ("torch", "lightning", "numpy", "pandas", "scipy", "numba", "scikit-learn")
_SECONDS_FOR_GIT = 5


def record_of(code: Mapping[str, str], device: str) -> dict[str, Any]:
    """`code` is what `user_code_of` gives."""
    files = {name: file for name in code if (file := file_of(name))}
    return {
        "versions": dict(_versions()),
        "code": {
            "hash": _hash_of(code),
            "modules": dict(code),
            "files": {name: short_file_name(name) for name in files},
            "git": _git_state(sorted({file.resolve() for file in files.values()})),
        },
        "device": device,
    }


def joint_provenance(parts: Sequence[Provenance | None]) -> Provenance | None:
    """That of a predictor made of others. It has the data that they share and the code of all, and lists the parts."""
    parts = [leaf for part in parts for leaf in (part or {}).get("parts", [part])]
    if not (known := [part for part in parts if part]):
        return None
    first = known[0]
    modules, files = (
        {name: entry for part in known for name, entry in part["code"][key].items()} for key in ("modules", "files")
    )
    git = next(filter(None, (part["code"]["git"] for part in known)), None)
    return {
        "identity": digest_of(repr([part and part["identity"] for part in parts])),
        "data": {
            name: held for name, held in first["data"].items() if all(part["data"].get(name) == held for part in known)
        },
        "versions": first["versions"],
        "code": {"hash": _hash_of(modules), "modules": modules, "files": files, "git": git},
        "device": first["device"],
        "parts": parts,
    }


def edited_files(provenance: Provenance | None) -> list[str]:
    """The user's files, or the definitions of a script or notebook, that are no longer what they were in the fit."""
    edited = set()
    for code in (part["code"] for part in (provenance or {}).get("parts", [provenance]) if part):
        for name in edited_since(code["modules"]):
            file, definition = code["files"].get(name), name.removeprefix("__main__.")
            edited.add(f"{definition} in {file}" if file and definition != name else file or definition)
    return sorted(edited)


def _hash_of(code: Mapping[str, str]) -> str | None:
    return digest_of(json.dumps(code, sort_keys=True)) if code else None


@cache
def _versions() -> dict[str, str | None]:
    """From the names of the folders that installers leave, which is far quicker than importing or reading them."""
    installed: dict[str, str] = {}
    for folder in sys.path:
        for record in Path(folder).glob("*.dist-info"):
            name, _, version = record.stem.partition("-")
            installed.setdefault(name.lower().replace("_", "-"), version)
    return {"mortorch": __version__, "python": platform.python_version()} | {
        name: installed.get(name) for name in _LIBRARIES
    }


def _git_state(files: list[Path]) -> dict[str, Any] | None:
    """The commit of the first repository that holds some of the files, and whether those differ from it."""
    root = next((folder for file in files for folder in file.parents if (folder / ".git").exists()), None)
    if root is None:
        return None
    status = ["status", "--porcelain=v2", "--branch", "--no-ahead-behind", "--untracked-files=all", "--ignored", "--"]
    inside = [str(file) for file in files if file.is_relative_to(root)]
    command = ["git", "--no-optional-locks", "--literal-pathspecs", "-C", str(root), *status, *inside]
    try:
        lines = subprocess.run(command, capture_output=True, check=True, timeout=_SECONDS_FOR_GIT).stdout.splitlines()
    except (OSError, subprocess.SubprocessError):
        return None
    commit = next((line.split()[-1].decode() for line in lines if line.startswith(b"# branch.oid")), "")
    if not commit.isalnum():  # "(initial)" before the first commit
        return None
    return {"commit": commit, "dirty": any(not line.startswith(b"#") for line in lines)}
