"""Runs an experiment that is more than a comparison of models on one split."""

import time
from dataclasses import dataclass
from typing import Any

import pandas as pd
from hydra.utils import get_method
from omegaconf import DictConfig

from mortorch.cli.config.entries import replayable
from mortorch.cli.config.idle_settings import not_set_by_user, warn_of_idle_in_job
from mortorch.cli.config.settings import data_of, options_of, plain
from mortorch.cli.jobs.interruption import repeating_command
from mortorch.cli.messages import announced, noted_warnings
from mortorch.cli.outputs.folder import RunFolder, provenance_of
from mortorch.data import MortalityData
from mortorch.forecast.checks import unchecked
from mortorch.report.labels import described
from mortorch.report.pages.page import render
from mortorch.report.provenance import provenance_rows
from mortorch.report.tables import to_text
from mortorch.training.idle_settings import tolerated
from mortorch.training.options import Options

_MOST_PRINTED_ROWS = 70


@dataclass(frozen=True)
class Study:
    """What an experiment's function gets, beside the other keys under `study`. It returns sections."""

    config: DictConfig
    data: MortalityData
    options: Options
    published: dict[str, Any]


def run_study(config: DictConfig, folder: RunFolder, name: str) -> None:
    started, settings = time.perf_counter(), plain(config.study)
    # A study fixes its settings, so no remedy of a check would apply, and shares them between its models.
    with noted_warnings() as notes, unchecked(), tolerated(not_set_by_user(config)):
        warn_of_idle_in_job(config)
        study = Study(
            config, data_of(config), options_of(config, folder.path).detached(), plain(config.published) or {}
        )
        reading = announced(study.data.reading, notes)
        sections = get_method(settings.pop("function"))(study, **settings)
    for title, content in sections.items():
        if isinstance(content, pd.DataFrame):
            file = "_".join(title.partition(":")[0].lower().replace(",", "").split())
            folder.write_tables({file: content})
            print(f"\n{title}\n{to_text(content) if len(content) <= _MOST_PRINTED_ROWS else f'(see {file}.csv)'}")
    if config.report:
        page = render(
            f"mortorch: {name}",
            described(study.data.grid),
            sections,
            notes,
            study.data.grid.simulated,
            study.data.reading,
            repeating_command(folder.path),
            provenance_rows(provenance_of(config, folder.identity)),
        )
        folder.write_text("report.html", page)
    seconds = time.perf_counter() - started
    record = {"experiment": name, "seconds": seconds, "reading": reading, "warnings": notes}
    folder.finish(config, record, replayable(config))
    print(f"\n{seconds:.0f} s")
