"""`mortorch repeat RUN`: runs a stored run again, and says whether it came out the same."""

import io
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from omegaconf import OmegaConf

from mortorch._utils.program import command_line
from mortorch.cli.config.quoting import PATH_KEYS, in_quotes, key_of
from mortorch.cli.config.user_config import read_config
from mortorch.cli.jobs.interruption import forget_folder
from mortorch.cli.outputs.differences import TOLERANCE, Difference, differences
from mortorch.errors import MortorchError, counted, listing
from mortorch.evaluation.gathering import StoredRun
from mortorch.training.storage.identity import Identity

_MOST_LISTED_FILES = 10
# The metrics of a job with `compare` hold one of these, and those of a single entry do not.
_KEYS_OF_WHOLE_JOBS = ("models", "suite", "experiment")


def repeat(words: Sequence[str], run: Callable[[list[str]], None]) -> bool:
    """Prints the verdict, and returns whether the results are the same, at least within rounding.

    Args:
        words: The run's folder, and any settings that are to differ, such as a new `data.path`.
        run: Runs the command with the given words.
    """
    if not words or words[0].startswith("-") or ("=" in words[0] and not Path(words[0]).exists()):
        raise MortorchError(f"name the folder of the run, as in: {command_line('repeat', 'out')}")
    stored, given = Path(words[0]).expanduser().resolve(), words[1:]
    if strays := [word for word in given if "=" not in word or word.startswith("-")]:
        raise MortorchError(f"repeat takes one folder and settings such as output_dir=again, not {strays[0]!r}")
    metrics = _metrics_of(stored)
    kept = next((word.partition("=")[2] for word in reversed(given) if key_of(word) == "output_dir"), None)
    overrides = [_with_absolute_path(word) for word in given if key_of(word) != "output_dir"]
    with ExitStack() as stack:
        again = _fresh(Path(kept), stored) if kept else Path(stack.enter_context(TemporaryDirectory()), "repeat")
        print(f"repeating {stored} ...", file=sys.stderr)
        command = ["--config-name", str(stored / "config.yaml"), *_words_with_meaning(metrics), *overrides]
        with _working_in(_working_directory(stored, metrics)), redirect_stdout(io.StringIO()):
            try:
                run([*command, f"output_dir={in_quotes(str(again))}", "trainer.resume_dir=null"])
            finally:
                forget_folder()  # a repeat is never resumed
        found = sorted(differences(stored, again), key=lambda difference: -difference.size)
        changes = _changes(metrics, StoredRun(again).metrics() or {})
    if not found:
        raise MortorchError(f"{stored} holds no table or score to compare")
    notes = [f"repeated with: {' '.join(overrides)}"] * bool(overrides) + [f"results: {again}"] * bool(kept)
    print("\n".join([*_verdict(found), changes, *notes]))
    return found[0].size <= TOLERANCE


def _metrics_of(stored: Path) -> dict[str, Any]:
    metrics = StoredRun(stored).metrics()
    if (metrics and "search" in metrics) or (metrics is None and (stored / "multirun.yaml").is_file()):
        raise MortorchError(f"{stored} holds a sweep or a search; repeat one of its numbered runs")
    if metrics is None:
        raise MortorchError(f"{stored} holds no finished run: it has no metrics.json")
    if not (stored / "config.yaml").is_file():
        raise MortorchError(f"{stored} cannot be repeated: it has no config.yaml")
    if read_config(stored / "config.yaml").get("compare") and metrics.keys().isdisjoint(_KEYS_OF_WHOLE_JOBS):
        raise MortorchError(f"{stored} only scores a file of forecasts; repeat the comparison that it belongs to")
    return metrics


def _fresh(folder: Path, stored: Path) -> Path:
    folder = folder.expanduser().resolve()
    if folder.is_relative_to(stored):
        raise MortorchError(f"output_dir must lie outside {stored}, which a repeat leaves untouched")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise MortorchError(f"{folder} is not empty; a repeat needs a fresh output_dir")
    return folder


def _with_absolute_path(word: str) -> str:
    """A path that is typed now starts from the present working directory, and not from that of the run."""
    key, _, value = word.partition("=")
    path = Path(value).expanduser()
    return f"{key}={in_quotes(str(path.absolute()))}" if key in PATH_KEYS and value and os.path.exists(path) else word


def _words_with_meaning(metrics: Mapping[str, Any]) -> list[str]:
    """A suite replaces its metric and its published model settings only by those on the command line."""
    typed = metrics.get("overrides", ()) if "suite" in metrics else ()
    return [word for word in typed if word.startswith(("metric=", "model."))]


def _working_directory(stored: Path, metrics: Mapping[str, Any]) -> Path:
    """The folder in which most of the run's relative paths and modules are found, by preference the recorded one."""
    config = OmegaConf.create(read_config(stored / "config.yaml"))
    values = [OmegaConf.select(config, key) for key in PATH_KEYS if key not in ("output_dir", "trainer.resume_dir")]
    inputs = [str(path) for value in values if value for path in (value if OmegaConf.is_list(value) else [value])]
    inputs += [module.partition(".")[0] + ending for module in metrics.get("own_code", ()) for ending in ("", ".py")]
    recorded = [(stored / metrics["working_directory"]).resolve()] if "working_directory" in metrics else []
    folders = [folder for folder in (*recorded, Path.cwd(), *stored.parents) if os.path.isdir(folder)]
    return max(folders, key=lambda folder: sum(os.path.exists(folder / path) for path in inputs))


@contextmanager
def _working_in(folder: Path) -> Iterator[None]:
    """The user's modules come from there too, and not from files of the same name here."""
    search_path = list(sys.path)
    sys.path[:] = [str(folder) if entry == os.getcwd() else entry for entry in search_path]
    try:
        with chdir(folder):
            yield
    finally:
        sys.path[:] = search_path


def _verdict(found: Sequence[Difference]) -> list[str]:
    """`found` starts with the largest difference."""
    files = counted(len(found), "file")
    if found[0].size == 0:
        return [f"identical: every number in {files} is the same"]
    if found[0].size <= TOLERANCE:
        return [
            f"equal within rounding: {files} agree to a relative {TOLERANCE:g}; the largest difference:",
            f"  {found[0]}",
        ]
    beyond = [f"  {difference}" for difference in found if difference.size > TOLERANCE]
    rest = [f"  and {len(beyond) - _MOST_LISTED_FILES} more"] * (len(beyond) > _MOST_LISTED_FILES)
    heading = f"different: {len(beyond)} of {files}, by more than a relative {TOLERANCE:g}; the largest differences:"
    return [heading, *beyond[:_MOST_LISTED_FILES], *rest]


def _changes(stored: Mapping[str, Any], repeated: Mapping[str, Any]) -> str:
    if "provenance" not in stored:
        return "the stored run is unverified: it has no record of its data, code and versions"

    def identity(provenance: Mapping[str, Any]) -> Identity:
        environment = {**provenance["versions"], "device": provenance["device"]}
        return Identity(
            {name: str(text) for name, text in environment.items()}, provenance["data"], provenance["code"]["modules"]
        )

    changes = identity(repeated["provenance"]).changes_from(identity(stored["provenance"]))
    return (
        f"changed since: {listing(changes, len(changes))}"
        if changes
        else "data, code, versions and device are unchanged"
    )
