"""The files of a run."""

import json
import os
import shutil
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from mortorch._utils.atomic import PARTIAL, write_atomically, writing
from mortorch._utils.csv_files import write_csv
from mortorch._utils.folder_lock import locked
from mortorch._utils.staging import STAGE, commit, files_below, is_half_committed, recover, remove
from mortorch.api import CHECKPOINT
from mortorch.errors import MortorchError
from mortorch.evaluation.gathering import FORMAT_VERSION, StoredRun, identity_record
from mortorch.evaluation.runner import failure_of
from mortorch.training.hardware import device_type
from mortorch.training.storage.identity import Identity, provenance

_METRICS, _LOGS, _RESUME = "metrics.json", "tensorboard", "resume"
_FILES_WITHOUT_METRICS = ".mortorch.files"


@dataclass
class RunFolder(StoredRun):
    """The folder that a run writes, within `with`. Its metrics.json lists the other files.

    Files are written to `target`, a stage, and `finish` puts them in place all at once. Logs and training states
    go to `workspace`, which is the stage too while the folder holds a finished run.
    Processes that train together each run the whole job, and only the first `keeps_files`.
    `whole` is the folder of a comparison that commits this entry's files together with its other ones.
    """

    keeps_files: bool = True
    whole: "RunFolder | None" = None

    def __post_init__(self) -> None:
        self.written: list[str] = []
        self.identity = Identity()  # the runner sets it before the run
        self._obsolete: list[str] = []
        self._parts: list[Path] = []
        self._keeps_stage = False
        self._exits = ExitStack()
        self._stage: Path = self.whole.target / self.path.name if self.whole else self.path / STAGE
        self.target: Path = self._stage if self.keeps_files else Path(self._exits.enter_context(TemporaryDirectory()))
        self._replaces = bool(self.whole) or (self.path / _METRICS).exists() or is_half_committed(self.path)
        self.workspace = self._stage if self._replaces else self.path

    def __enter__(self) -> Self:
        """Clears up after a run that was killed. The caller holds the folder's lock."""
        if self.keeps_files:
            recover(self.path)
            with writing(self.path):
                self._clear_stage()
                if not any((self.workspace / _RESUME).rglob("*.safetensors")):  # or else the curves continue
                    remove(self.workspace, _events_in(self.workspace, _LOGS))
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._exits, suppress(OSError):  # the next writer tries again
            if not self.keeps_files or self.whole or self._keeps_stage:
                return
            if error and is_half_committed(self.path):
                error.add_note(f"(the new run is whole, and the next command on {self.path} puts it in place)")
                return
            if error:
                self._keep_checkpoints(error)
            self._clear_stage()

    def metrics(self) -> dict[str, Any] | None:
        """The processes that only help to train leave a half-done commit to the first."""
        return super().metrics() if self.keeps_files or not is_half_committed(self.path) else None

    def part(self, name: str) -> "RunFolder":
        """The folder of an entry. In a finished run, it is replaced only together with that run."""
        path = self.path / name
        self._exits.enter_context(locked(path))
        self._parts.append(path)
        return RunFolder(path, whole=self if self._replaces else None)

    def link_to(self, file: Path) -> str:
        """The relative address that a file has once this run is in place."""
        return Path(os.path.relpath(file, self.target if file.is_relative_to(self.target) else self.path)).as_posix()

    def file(self, name: str) -> Path:
        self.written.append(name)
        return self.target / name

    def write_text(self, name: str, text: str) -> None:
        write_atomically(self.file(name), text.encode())

    def write_tables(self, tables: Mapping[str, pd.DataFrame], within: str = "") -> None:
        for name, table in tables.items():
            write_csv(table, self.file(f"{within}{name}.csv"))

    def raise_if_any(self, failures: Mapping[str, str]) -> None:
        """Ends a job in which some entries failed, once the others' results are written. `failures` are by label."""
        if failures:
            self._keeps_stage = self._replaces
            if not self._replaces:
                self.write_text(_FILES_WITHOUT_METRICS, json.dumps([*self.written, _FILES_WITHOUT_METRICS]))
                self._commit()
            kept = f", and {self.path} keeps the earlier run" * self._replaces
            raise MortorchError(f"{failure_of(failures)}; the other results are in {self.workspace}{kept}")

    def finish(
        self, config: DictConfig, metrics: Mapping[str, Any], written: DictConfig | None = None
    ) -> dict[str, Any]:
        """config.yaml gets `written`, if `config` would not give this run without its command line."""
        self.write_text("config.yaml", OmegaConf.to_yaml(written or config, resolve=True))
        record = {
            **metrics,
            "format_version": FORMAT_VERSION,
            **identity_record(self.identity, self.target),
            "provenance": metrics.get("provenance") or provenance_of(config, self.identity),
            "working_directory": _way_from(self.path),
            "files": list(self.written),
        }
        self.put_in_place(record)
        return record

    def put_in_place(self, record: Mapping[str, Any]) -> None:
        """Writes the record as metrics.json, and replaces the earlier run by all that is staged."""
        self.write_text(_METRICS, json.dumps(record, indent=2, allow_nan=False) + "\n")
        if self.whole:
            self.whole._obsolete += [f"{self.path.name}/{name}" for name in self._earlier_files()]
            self.path = self.target  # from where the comparison reads it
        elif self.keeps_files:
            self._commit()
            with suppress(OSError):
                shutil.rmtree(self._stage)
                for folder in (self.path, *self._parts * self._replaces):
                    remove(folder, _states_in(folder))

    def _commit(self) -> None:
        new = [name for name in files_below(self._stage) if not _is_for_resuming(name)]
        obsolete = [*self._obsolete, *self._earlier_files()]
        if self._replaces:
            for logs in {parent for name in new for parent in Path(name).parents if parent.name == _LOGS}:
                obsolete += _events_in(self.path, logs)
        commit(self.path, new, obsolete, marker=_METRICS)

    def _earlier_files(self) -> list[str]:
        """Those of the run that is replaced. A damaged list names none, and no list reaches outside the folder."""
        names = [_METRICS]
        with suppress(MortorchError):
            names += (self.metrics() or {}).get("files", [])
        with suppress(FileNotFoundError, ValueError):
            names += json.loads((self.path / _FILES_WITHOUT_METRICS).read_bytes())
        root = self.path.resolve()
        files = [(root / name).parent.resolve() / Path(name).name for name in names]
        inside = [file.relative_to(root).as_posix() for file in files if file.is_relative_to(root) and file.is_file()]
        return inside + _events_in(self.path, _LOGS) * self._replaces

    def _keep_checkpoints(self, error: BaseException) -> None:
        """A failure after training loses no training."""
        for file in sorted(self._stage.rglob(CHECKPOINT)):
            if not _is_for_resuming(file.relative_to(self._stage)):
                kept = file.parent / _RESUME / CHECKPOINT if self._replaces else self.path / CHECKPOINT
                try:
                    kept.parent.mkdir(exist_ok=True)
                    file = file.replace(kept)
                finally:
                    error.add_note(f"(the fitted model is kept in {file})")

    def _clear_stage(self) -> None:
        """Only what a later run can resume from stays."""
        remove(self._stage, [name for name in files_below(self._stage) if not _is_for_resuming(name)])
        for folder, _, _ in os.walk(self._stage, topdown=False):
            with suppress(OSError):
                os.rmdir(folder)


def provenance_of(config: DictConfig, identity: Identity) -> dict[str, Any]:
    """The entry `provenance` of metrics.json."""
    device = config.trainer.accelerator
    with suppress(MortorchError):  # a job that leaves the training to others needs no such device itself
        device = device_type(device)
    return provenance(identity, device)


def _way_from(folder: Path) -> str:
    """The working directory, from which a repeat finds relative paths. It stays right if the project is moved."""
    try:
        return Path(os.path.relpath(Path.cwd(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return Path.cwd().as_posix()


def _is_for_resuming(name: str | Path) -> bool:
    return _RESUME in Path(name).parts[:-1]


def _events_in(folder: Path, logs: str | Path) -> list[str]:
    return [file.relative_to(folder).as_posix() for file in (folder / logs).rglob("events.out.tfevents.*")]


def _states_in(folder: Path) -> list[str]:
    """A folder of this name may also hold files of the user's."""
    return [f"{_RESUME}/{name}" for name in files_below(folder / _RESUME) if name.endswith((".safetensors", PARTIAL))]
