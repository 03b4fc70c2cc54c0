import pytest
from omegaconf import OmegaConf

optuna = pytest.importorskip("optuna")

SMALL = (
    "-m data.countries=[simulated_A] data.ages=[60,64] data.train_years=[1985,2009] data.validation_years=[2005,2009] "
    "intervals.paths=50 report=false output_dir=out hydra.sweeper.sampler.seed=0"
)


def test_a_search_takes_hydras_notation_and_keeps_its_study(command, tmp_path):
    space = "model.smoothing=tag(log,interval(0.1,10.0)) data.last_years=range(10,20,5) horizon=null,5"
    storage = f"sqlite:///{tmp_path}/search.db"
    sweeper = f"hydra/sweeper=optuna hydra.sweeper.n_trials=3 hydra.sweeper.storage={storage}"
    command(f"{SMALL} {space} {sweeper} hydra.sweeper.study_name=mine hydra.sweeper.direction=maximize")
    study = optuna.load_study(study_name="mine", storage=storage)
    assert study.trials[0].distributions == {
        "model.smoothing": optuna.distributions.FloatDistribution(0.1, 10, log=True),
        "data.last_years": optuna.distributions.IntDistribution(10, 20, step=5),
        "horizon": optuna.distributions.CategoricalDistribution(["null", 5]),
    }
    for trial in study.trials:
        run = OmegaConf.load(tmp_path / f"out/{trial.number}/config.yaml")
        assert [run.model.smoothing, run.data.last_years] == list(trial.params.values())[:2]
    best = OmegaConf.load(tmp_path / "out/optimization_results.yaml")
    assert best.best_value == max(trial.value for trial in study.trials)


def test_failed_trials_end_a_search_unless_they_are_allowed(command, tmp_path):
    line = f"{SMALL} hydra/sweeper=optuna_search hydra/sweeper/sampler=random model.order=0,1"
    line += " hydra.sweeper.n_trials=4 hydra.sweeper.n_jobs=4"
    with pytest.raises(SystemExit, match=r"model\.order must be"):
        command(line)
    with pytest.warns(UserWarning, match="trial . failed"):
        command(f"{line} hydra.sweeper.max_failure_rate=0.9")
    assert OmegaConf.load(tmp_path / "out/optimization_results.yaml").best_params == {"model.order": 1}
