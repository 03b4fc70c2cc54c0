"""A run's folder as the place where the runner keeps a result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mortorch.cli.config.identity import identity_of, run_identity
from mortorch.cli.config.user_code import edited_since
from mortorch.cli.outputs.folder import RunFolder
from mortorch.evaluation.gathering import recorded_identity
from mortorch.evaluation.runner import DamagedResult, Kept, Work, refusal
from mortorch.training.storage.identity import Identity


@dataclass(frozen=True)
class FolderStore:
    folder: RunFolder
    config: DictConfig

    @property
    def path(self) -> Path:
        return self.folder.path

    def read(self) -> Kept[RunFolder] | None:
        if (metrics := self.folder.metrics()) is None:
            return None
        if identity := recorded_identity(metrics):
            kept = Kept(self.folder, identity)
        else:
            edited = [f"{name} was edited" for name in edited_since(metrics.get("own_code", {}), self.config)]
            hashes = {identity_of(self.config, auto_by_name) for auto_by_name in (False, True)}
            kept = Kept(self.folder, None, metrics.get("identity") not in hashes, edited)
        try:
            self.folder.whole_metrics()
        except DamagedResult as error:  # it is still no other run's to replace
            return replace(kept, damage=str(error))
        return kept

    def write(self, result: RunFolder, identity: Identity) -> None:
        """The run has filled its folder itself."""


def folder_work(label: str, config: DictConfig, folder: RunFolder, fill: Callable[[], Any]) -> Work[RunFolder]:
    """The run of a config. `fill` writes it to the folder, which records the identity from before the run."""

    def compute(identity: Identity) -> RunFolder:
        folder.identity = identity
        fill()
        return folder

    return Work(label, lambda: run_identity(config), compute, FolderStore(folder, config), config.overwrite)


def is_done(config: DictConfig, folder: RunFolder, in_sweep: bool) -> bool:
    """Whether the folder holds this very job already. Only a sweep takes that up, and a suite adds to its folder.

    The folder gets the job's identity. A table of other runs is always made anew, from those of them that still hold.
    """
    work = folder_work(str(folder.path), config, folder, lambda: None)
    folder.identity = identity = work.identify()
    kept = work.stored()
    if kept is None or (config.suite and "suite" in (folder.metrics() or {})):
        return False
    is_table = config.compare or config.gather or config.suite
    if is_table and kept.identity:  # it also rests on its entries, which the config does not show
        data, code = _part(kept.identity.data, identity.data), _part(kept.identity.code, identity.code)
        kept = replace(kept, identity=replace(kept.identity, data=data, code=code))
    if kept.is_of_other_settings(identity) or not (in_sweep or kept.damage):
        raise refusal(folder.path, kept.changes_to(identity), identity.advice_on_version(kept.identity))
    return not is_table and work.accepts(kept, identity)


def _part(recorded: dict[str, str], names: dict[str, str]) -> dict[str, str]:
    return {name: recorded[name] for name in names if name in recorded}
