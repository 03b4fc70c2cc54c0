"""A search goes on where it stopped, and only under the same settings, data and code."""

import json
import sys
from dataclasses import replace

import pytest
from omegaconf import OmegaConf

from mortorch.cli.jobs import dispatch
from tests.helpers import ROOT, write_hmd
from tests.test_manual import BLOCK, commands_in

optuna = pytest.importorskip("optuna")

SEARCH = (
    "-m data.ages=[60,64] data.train_years=[1995,2009] data.validation_years=[2008,2009] intervals.paths=50 "
    "report=false hydra/sweeper=optuna_search hydra.sweeper.sampler.seed=0 hydra.sweeper.sampler.n_startup_trials=2 "
    "model.smoothing=interval(0.1,10.0) output_dir=out"
)


@pytest.fixture
def trials(monkeypatch):
    """Puts a parabola in the place of the fit. `ran` has each job's number and setting, and `stop_at` interrupts."""

    class Trials:
        ran, stop_at, error = [], None, KeyboardInterrupt

    def run(config, path):
        Trials.ran.append((int(path.name), config.model.smoothing))
        if len(Trials.ran) == Trials.stop_at:
            raise Trials.error
        return {"validation": {config.metric: (config.model.smoothing - 3) ** 2}}

    monkeypatch.setattr(dispatch, "_run_unless_finished", run)
    return Trials


def result(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.parametrize(
    ("storage", "n_jobs"), [("null", 2), pytest.param("sqlite:///search.db", 1, marks=pytest.mark.slow)]
)
def test_an_interrupted_search_ends_as_an_unbroken_one(command, trials, tmp_path, storage, n_jobs):
    alone = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, n_startup_trials=2))
    for _ in range(0, 6, n_jobs):
        for trial in [alone.ask({"x": optuna.distributions.FloatDistribution(0.1, 10)}) for _ in range(n_jobs)]:
            alone.tell(trial, (trial.params["x"] - 3) ** 2)
    unbroken = [(trial.number, trial.params["x"]) for trial in alone.trials]

    line = f"{SEARCH} hydra.sweeper.storage={storage} hydra.sweeper.n_jobs={n_jobs} hydra.sweeper.n_trials="
    trials.stop_at = 3
    with pytest.raises(SystemExit, match="130"):
        command(f"{line}5")
    assert "2 trials of 5 already finished" in command(f"{line}5").out
    command(f"{line}6")
    assert trials.ran == unbroken[:3] + unbroken[2:]
    assert result(tmp_path / "out")["search"]["best_trial"] == alone.best_trial.number
    assert result(tmp_path / "out")["provenance"]["data"]


def test_a_failure_that_ended_the_search_runs_again_alone(command, trials):
    trials.stop_at, trials.error = 2, OSError(28, "No space left on device", "out")
    line = f"{SEARCH} hydra.sweeper.n_trials=3 hydra.sweeper.n_jobs=3"
    with pytest.raises(SystemExit, match="No space left"):
        command(line)
    command(line.replace("sampler.seed=0", "sampler.seed=1"))
    assert trials.ran[3:] == [trials.ran[1]]


@pytest.mark.slow
def test_a_study_from_elsewhere_is_continued_with_a_warning(command, trials):
    study = optuna.create_study(storage="sqlite:///search.db", study_name="mine")
    study.tell(study.ask({"model.smoothing": optuna.distributions.FloatDistribution(0.1, 10)}), 1.0)
    study.enqueue_trial({"model.smoothing": 3.5})
    named = "hydra.sweeper.storage=sqlite:///search.db hydra.sweeper.study_name=mine"
    assert "unverified" in command(f"{SEARCH} {named} hydra.sweeper.n_trials=2").err
    assert trials.ran == [(1, 3.5)]
    assert [trial.value for trial in study.trials] == [1.0, 0.25]


def test_a_changed_search_is_refused(command, trials, small, tmp_path):
    write_hmd(tmp_path / "hmd", small)
    line = f"{SEARCH} data.path=hmd hydra.sweeper.n_trials=1"
    command(line)
    with pytest.raises(SystemExit, match=r"changed: jump_off .*, model\.smoothing \(0.1 to 9.0, was 0.1 to 10.0\); "):
        command(f"{line.replace('10.0', '9.0')} jump_off=observed")
    write_hmd(tmp_path / "hmd", replace(small, deaths=small.deaths * 1.1))
    with pytest.raises(SystemExit, match="changed: the data; choose another output_dir or add overwrite=true"):
        command(line)
    assert len(trials.ran) == 1
    command(f"{line} overwrite=true")
    assert trials.ran == [trials.ran[0]] * 2


@pytest.mark.slow
def test_a_trial_on_data_that_was_edited_meanwhile_does_not_count(command, small, tmp_path, monkeypatch):
    def run_and_edit(config, path, run=dispatch._run_unless_finished):
        metrics = run(config, path)
        write_hmd(tmp_path / "hmd", replace(small, deaths=small.deaths * 1.1))
        return metrics

    write_hmd(tmp_path / "hmd", small)
    monkeypatch.setattr(dispatch, "_run_unless_finished", run_and_edit)
    with pytest.raises(SystemExit, match="the data changed during the search, so trial 1 does not count"):
        command(f"{SEARCH} data.path=hmd hydra.sweeper.n_trials=2 hydra.sweeper.n_jobs=1")
    journal = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend("out/study.jsonl"))
    assert [trial.state.name for trial in optuna.load_study(study_name=None, storage=journal).trials] == [
        "COMPLETE",
        "RUNNING",
    ]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("metric=crps", "saves time with intervals.noise=false, ensemble.size=2"),
        ("metric=crps intervals.noise=true ensemble.size=5", None),
        ("metric=coverage_95", "narrowest or the widest"),
    ],
)
def test_a_search_warns_of_scoring_other_intervals(command, monkeypatch, words, expected):
    monkeypatch.setattr(dispatch, "_run_unless_finished", lambda config, path: {"validation": {config.metric: 1.0}})
    printed = command(f"search=cnn data.validation_years=[2008,2009] hydra.sweeper.n_trials=1 {words}").err
    assert expected in printed if expected else "warning" not in printed


@pytest.mark.slow
def test_the_manuals_search_over_a_users_module(command, tmp_path, monkeypatch, request):
    monkeypatch.syspath_prepend(tmp_path)
    request.addfinalizer(lambda: sys.modules.pop("tuned", None))
    found = BLOCK.findall((ROOT / "docs/guides/scaling.md").read_text(encoding="utf-8"))
    for _, file, text in found:
        if file:
            (tmp_path / file).write_text(text)
    ((words,),) = [commands_in(text) for language, _, text in found if language == "console"]
    command(words)
    scores = [result(tmp_path / f"tuning/{number}")["validation"]["mdape"] for number in range(3)]
    best = result(tmp_path / "tuning")["search"]
    assert len(set(scores)) == 3
    assert best["best_value"] == min(scores)
    settings = OmegaConf.load(tmp_path / f"tuning/{best['best_trial']}/config.yaml")
    assert settings.model.width == best["best_params"]["+model.width"]

    module = tmp_path / "tuned.py"
    module.write_text(module.read_text().replace("0.1 *", "0.25 *"))
    del sys.modules["tuned"]
    with pytest.raises(SystemExit, match="changed: tuned was edited"):
        command(words)
