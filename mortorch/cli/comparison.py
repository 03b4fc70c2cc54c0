"""Several models on one split, each in a folder of its own."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from hydra import compose
from omegaconf import DictConfig

from mortorch.cli.folder import RunFolder
from mortorch.cli.run import run_model
from mortorch.cli.settings import plain
from mortorch.report.tables import beside_published, to_text


def run_comparison(config: DictConfig, folder: RunFolder, overrides: Sequence[str]) -> None:
    from omegaconf import OmegaConf

    entries: Any = OmegaConf.to_container(config.compare)
    if not isinstance(entries, dict):
        entries = {entry: f"model={entry}" for entry in entries}
    rows = {}
    for name, own in entries.items():
        entry = compose("config", [*own.split(), *overrides, "compare=null", "published=null"])
        part = RunFolder(folder.path / name)
        metrics = part.finished(entry, reuse=True) or run_model(entry, part, name)
        rows[name] = metrics["test"] | {"seconds": metrics["fit"]["seconds"]}
    table = pd.DataFrame.from_dict(rows, orient="index")[["mse", "mae", "mdape", "deviance", "picp", "mpiw", "seconds"]]
    table = beside_published(table, plain(config.published) or {})
    print(to_text(table))
    folder.write_tables({"leaderboard": table})
    folder.finish(config, {"models": list(rows)})
