"""The files of a run."""

import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from mortorch._utils.atomic import write_atomically
from mortorch._utils.csv_files import write_csv
from mortorch.cli.config.identity import identity_of
from mortorch.cli.config.user_code import user_code_digests
from mortorch.errors import MortorchError
from mortorch.evaluation.gathering import FORMAT_VERSION, StoredRun
from mortorch.evaluation.ranking.table import failure_of


@dataclass
class RunFolder(StoredRun):
    """The folder that a run writes. Its metrics.json lists the other files.

    Processes that train together each run the whole job, and only the first `keeps_files`.
    """

    keeps_files: bool = True

    def __post_init__(self) -> None:
        self.written: list[str] = []
        self._scratch = None if self.keeps_files else TemporaryDirectory()
        self.target = Path(self._scratch.name) if self._scratch else self.path

    def clear(self) -> None:
        """Removes the results of an earlier run, once those that replace them are at hand."""
        try:
            earlier = (self.metrics() or {}).get("files", [])
        except MortorchError:
            earlier = []
        for name in ["metrics.json", *earlier]:
            if (self.target / name).resolve().is_relative_to(self.target.resolve()):
                (self.target / name).unlink(missing_ok=True)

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
            raise MortorchError(f"{failure_of(failures)}; the other results are in {self.path}")

    def finish(
        self, config: DictConfig, metrics: Mapping[str, Any], written: DictConfig | None = None
    ) -> dict[str, Any]:
        """config.yaml gets `written`, if `config` would not give this run without its command line."""
        self.write_text("config.yaml", OmegaConf.to_yaml(written or config, resolve=True))
        record = {
            **metrics,
            "format_version": FORMAT_VERSION,
            "identity": identity_of(config),
            "own_code": user_code_digests(config),
            "files": list(self.written),
        }
        self.write_text("metrics.json", json.dumps(record, indent=2, allow_nan=False) + "\n")
        shutil.rmtree(self.target / "resume", ignore_errors=True)
        return record
