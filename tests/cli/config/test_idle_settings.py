"""A setting that cannot take effect gives one warning, which the run records, and changes nothing."""

import json
from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf

from mortorch import fit
from mortorch.cli.config.idle_settings import idle_in_job
from mortorch.cli.config.settings import options_of
from mortorch.cli.jobs.predictor import model_of
from mortorch.training.idle_settings import idle_settings
from tests.helpers import ROOT, config_of

SMALL = "data.countries=[simulated_A] data.ages=[60,74] data.train_years=[1985,2009] intervals.paths=50 report=false"
SCORED = f"{SMALL} data.test_years=[2010,2012]"
WITHOUT_EFFECT_ON_A_FIT = ("compare", "published", "baseline", "data", "suite")  # the test brings its own data


def idle_warnings(folder):
    return [note for note in json.loads(Path(folder, "metrics.json").read_text())["warnings"] if "no effect" in note]


@pytest.mark.parametrize(
    ("line", "idle"),
    [
        ("explain=true suite=hmd", {"explain"}),
        ("adjust=experience workbook=true compare=[lc]", {"adjust"}),
        ("workbook=true suite=hmd horizon=3 data.ages=[0,9] data.last_years=9", {"workbook", "horizon", "data.ages"}),
        ("suite=regions data.ages=[60,89] data.sexes=[male]", {"data.ages"}),
        ("suite=regions data.ages=[60,89] suite.ages=[0,99]", set()),
        ("life_expectancy.ages=[0] gather=runs", {"life_expectancy.ages"}),
        ("covariates=heat.csv compare_by=age +data.colour=red", {"covariates", "compare_by", "data.colour"}),
        ("covariates=heat.csv model=neural", set()),
        ("checkpoint=run fine_tune=true validation=3 data.folds=2 two_window=9", {"two_window"}),
    ],
)
def test_each_job_knows_what_it_passes_over(line, idle):
    assert set(idle_in_job(config_of(*line.split()))) == idle


def test_a_checkpoint_is_scored_as_without_the_settings_that_would_train(command):
    idle = "two_window=9 intervals=conformal data.origins=[1999] data.folds=2 validation=3 covariates=heat.csv"
    command(f"{SCORED} output_dir=fitted")
    printed = command(f"{SCORED} checkpoint=fitted {idle} output_dir=loaded")
    (warning,) = idle_warnings("loaded")
    assert printed.err.count(warning) == 1
    assert all(word.partition("=")[0] in warning for word in idle.split())
    assert Path("loaded/errors.csv").read_text() == Path("fitted/errors.csv").read_text()
    assert not {"backtest", "cross_validation"} & set(json.loads(Path("loaded/metrics.json").read_text()))
    with pytest.raises(SystemExit, match=r"cannot be trained anew for data\.origins"):
        command(f"{SMALL} data.origins=[1999] compare=['checkpoint=fitted']")


def test_a_comparison_warns_once_for_the_job_and_once_for_each_entry(command):
    idle = "adjust=experience adjust.path=nowhere.csv covariates=heat.csv model.order=2 ensemble.size=3"
    command(f"{SCORED} compare=[cbd,trend] compare_by=age {idle} output_dir=out")
    warnings = idle_warnings("out")
    counts = {"adjust": 1, "model.order": 1, "covariates": 2, "ensemble.size": 2}
    assert {key: sum(f"{key} has no effect" in note for note in warnings) for key in counts} == counts
    assert len(warnings) == sum(counts.values())
    assert {"cbd", "trend"} <= set(pd.read_csv("out/leaderboard.csv")["model"])


def test_what_an_experiment_shares_is_named_only_if_no_entry_uses_it(command):
    shared = f"{SCORED} experiment=thesis_settings_cnn ensemble.size=2 trainer.max_epochs=1 intervals.noise=false"
    command(f"{shared} compare=[lc,custom] output_dir=used")
    (warning,) = idle_warnings("used")
    assert "ensemble.size" in warning
    assert "trainer.batch_size" not in warning
    command(f"{shared} compare=[lc] output_dir=unused")
    assert "trainer.batch_size" in idle_warnings("unused")[0]


@pytest.mark.parametrize(("line", "idle"), [("model.max_k=3", "max_k"), ("model.k=null model.prototypes=[A]", "proto")])
def test_fuzzy_clusters_are_either_counted_or_searched_for(recwarn, line, idle):
    model_of(config_of("model=fuzzy_cae"))
    model_of(config_of("model=fuzzy_cae", *line.split()))
    assert [str(warning.message).startswith(f"model.{idle}") for warning in recwarn] == [True]


def fit_both(study):
    """A study that shares a setting of its choice between models."""
    for name in ("lc", "li_lee"):
        fit(name, study.data, **study.options.arguments() | {"deviation_dynamics": "rw"})
    return {}


def test_a_study_warns_of_the_user_s_settings_only(command):
    command(f"{SMALL} ++study={{function:{__name__}.fit_both}} ensemble.size=3 output_dir=out")
    assert [note.partition(" has no effect")[0] for note in idle_warnings("out")] == ["ensemble.size"] * 2


@pytest.mark.parametrize("group", ["experiment", "search", "suite"])
def test_packaged_configs_set_nothing_idle(small, group):
    checked = set()
    for file in (ROOT / "conf" / group).glob("*.yaml"):
        config = config_of(f"{group}={file.stem}")
        assert not idle_in_job(config), file.stem
        if not config.study:  # which chooses its models itself
            settings = OmegaConf.to_container(config)
            entries = [entry for entry in (settings["compare"] or {}).values() if entry] or [""]
            # Experiments share many entries, and composing a config is slow.
            of_the_fit = str({key: value for key, value in settings.items() if key not in WITHOUT_EFFECT_ON_A_FIT})
            for entry in entries:
                if (entry, of_the_fit) not in checked:
                    checked.add((entry, of_the_fit))
                    run = config_of(f"{group}={file.stem}", *entry.split()) if entry else config
                    assert not idle_settings(model_of(run), small, options_of(run, Path())), file.stem
