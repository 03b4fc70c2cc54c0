"""Decides what a Hydra job is, runs it and prints its result."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mortorch.cli.config.auto_versions import pin_versions
from mortorch.cli.config.data_source import reading_once
from mortorch.cli.config.quoting import PATH_KEYS, key_of
from mortorch.cli.config.setting_types import check_settings
from mortorch.cli.config.settings import data_of, hide_test_years, model_label, plain, study_label
from mortorch.cli.jobs.interruption import remember_folder
from mortorch.cli.jobs.launches import claimed, refuse_shared_launch, shared_launch
from mortorch.cli.messages import noted_warnings
from mortorch.errors import MortorchError, counted

if TYPE_CHECKING:
    from mortorch.cli.outputs.folder import RunFolder

# The scores that a sweeper may minimise, in order of preference. The test years are not among them.
VALIDATIONS = ("validation", "backtest", "cross_validation")
_FILES_FOR_PEOPLE = {".html": "report", ".xlsx": "workbook"}


@reading_once()
def run_job(config: DictConfig) -> float | None:
    check_settings(config)
    hydra = HydraConfig.get()
    if config.needs and config.data.path is None:
        raise MortorchError(f"this experiment needs data.path=... with {config.needs} data")
    validates = config.data.validation_years or config.data.origins or config.data.folds
    is_search = "optuna" in str(hydra.runtime.choices.get("hydra/sweeper")) and hydra.mode == RunMode.MULTIRUN
    if is_search and not validates:
        raise MortorchError(
            "a search needs data.validation_years, data.origins or data.folds; it never sees test years"
        )
    if config.describe:
        _print_description(config)
        return None
    plain(config.adjust)  # reports a missing value now, and not when the job is recorded
    if config.compare or config.suite:
        refuse_shared_launch(config)
    _expand_home(config)
    pin_versions(config)
    if config.checkpoint or config.compare:
        from mortorch.cli.config.saved_settings import keep_saved_settings

        keep_saved_settings(config, map(key_of, hydra.overrides.task))
    if is_search:
        hide_test_years(config)
    placed_by_hydra = hydra.mode == RunMode.MULTIRUN or hydra.run.dir != "."
    path = Path(hydra.runtime.output_dir if placed_by_hydra else str(config.output_dir)).absolute()
    if hydra.mode == RunMode.RUN:
        remember_folder("hydra.run.dir" if placed_by_hydra else "output_dir", path)
    with claimed(path, config) as is_ours:
        metrics = _run_unless_finished(config, path) if is_ours else None
    return next((metrics[part].get(config.metric) for part in VALIDATIONS if metrics and part in metrics), None)


def _expand_home(config: DictConfig) -> None:
    """For the paths of a config file, which no shell has seen. The readers of data expand theirs."""
    for key in (key for key in PATH_KEYS if not key.startswith("data.")):
        value = OmegaConf.select(config, key)
        paths = list(value) if OmegaConf.is_list(value) else [value]
        if any(str(path).startswith("~") for path in paths):
            expanded = [os.path.expanduser(str(path)) for path in paths]
            OmegaConf.update(config, key, expanded if OmegaConf.is_list(value) else expanded[0], merge=False)


def _run_unless_finished(config: DictConfig, path: Path) -> dict[str, Any] | None:
    from mortorch.cli.jobs.reuse import is_done
    from mortorch.cli.outputs.folder import RunFolder

    hydra, launch = HydraConfig.get(), shared_launch(config)
    with RunFolder(path, keeps_files=not (launch and launch.rank)) as folder:
        with noted_warnings():
            metrics = folder.metrics() if is_done(config, folder, in_sweep=hydra.mode == RunMode.MULTIRUN) else None
        if metrics:
            print(f"{folder.path} is already finished; overwrite=true runs it again")
        else:
            metrics = _run(config, folder)
    if folder.keeps_files:
        print(f"results: {folder.path}")
        for file in (path / name for name in folder.written):
            if file.suffix in _FILES_FOR_PEOPLE:
                print(f"{_FILES_FOR_PEOPLE[file.suffix]}: {file}")
    return metrics


def _run(config: DictConfig, folder: "RunFolder") -> dict[str, Any] | None:
    """Returns the metrics of a single model. Each kind of job is imported only when it runs, as that takes seconds."""
    hydra = HydraConfig.get()
    overrides = list(hydra.overrides.task)
    if config.gather:
        from mortorch.cli.config.idle_settings import holds_suites
        from mortorch.cli.jobs.comparison import gather_runs
        from mortorch.cli.jobs.suite import gather_suites

        (gather_suites if holds_suites(config) else gather_runs)(config, folder)
    elif config.suite:
        from mortorch.cli.jobs.suite import run_suite

        run_suite(config, folder, overrides)
    elif config.study:
        from mortorch.cli.studies.study import run_study

        run_study(config, folder, study_label(config))
    elif config.compare:
        from mortorch.cli.jobs.comparison import run_comparison

        run_comparison(config, folder, overrides)
    else:
        from mortorch.cli.jobs.single_run import run_model
        from mortorch.report.summary import run_summary

        metrics = run_model(config, folder, model_label(config), overrides)
        if folder.keeps_files:
            print(run_summary(metrics))
        return metrics
    return None


def _print_description(config: DictConfig) -> None:
    from mortorch.data import describe
    from mortorch.report.labels import described
    from mortorch.report.tables import to_text

    with noted_warnings():
        data = data_of(config)
        populations, suspicious = describe(data)
    kind = "deaths and exposures" if data.has_exposure else "rates only"
    print(f"{described(data.grid)}: {kind}\n{to_text(populations)}")
    if data.reading:
        print(f"\n{data.reading}")
    for reason, cells in suspicious.groupby("reason"):
        print(f"\n{reason}: {counted(len(cells), 'cell')}, such as\n{to_text(cells.head(5).drop(columns='reason'))}")
