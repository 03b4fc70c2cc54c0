"""Tells which results in a folder are left from earlier commands and no longer fit the latest ones."""

from collections.abc import Hashable, Mapping
from pathlib import Path

from mortorch.errors import listed, listing, warn
from mortorch.training.storage.identity import Identity

# The version of each thing that a result rests on, by the words for its change and by what chose it.
Versions = dict[tuple[str, Hashable], str]
_SETTING_OF_INPUT = {"covariates": "covariates", "checkpoint": "checkpoint", "table to adjust to": "adjust.path"}
_MARK_OF_A_SWEEP = "multirun.yaml"


def versions_of(identity: Identity | None) -> Versions:
    """Its code, and the files that its settings name. Results may name different files, so the path is in the key."""
    if identity is None:
        return {}
    versions: Versions = {(f"{module} was edited", None): digest for module, digest in identity.code.items()}
    for name, fingerprint in identity.data.items():
        key = name.removeprefix("file of ") if name.startswith("file of ") else _SETTING_OF_INPUT.get(name)
        if key in identity.settings:
            versions[f"the {name}", identity.settings[key]] = fingerprint
    return versions


def outdated(newest_first: Mapping[Path, Versions]) -> dict[Path, str]:
    """The results that rest on another version of something than a newer one does, with what has changed."""
    latest: Versions = {}
    stale = {}
    for path, versions in newest_first.items():
        if changes := sorted({key[0] for key, version in versions.items() if latest.get(key, version) != version}):
            stale[path] = listing(changes)
        else:
            latest |= versions
    return stale


def outdated_in_sweeps(results: Mapping[Path, Versions]) -> dict[Path, str]:
    """Every sweep starts at job 0, so no job is from a later sweep than one with a lower number."""
    sweeps: dict[Path, list[tuple[int, Path]]] = {}
    for path in results:
        for job in (path, *path.parents):
            if job.name.isdecimal() and (job.parent / _MARK_OF_A_SWEEP).is_file():
                sweeps.setdefault(job.parent, []).append((int(job.name), path))
                break
    stale: dict[Path, str] = {}
    for jobs in sweeps.values():
        stale |= outdated({path: results[path] for _, path in sorted(jobs)})
    return stale


def warn_of_left_over(root: Path, stale: Mapping[Path, str]) -> None:
    for change in dict.fromkeys(stale.values()):
        names = sorted(str(path.relative_to(root)) for path in stale if stale[path] == change)
        warn(
            f"{listed(names, 'is', 'are')} left over from an earlier command in that folder, and not ranked "
            f"(changed since: {change}); run such an entry again to rank it with the others"
        )
