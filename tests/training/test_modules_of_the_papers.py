"""Every model of the five papers trains in a plain `lightning.Trainer`, and becomes a predictor again."""

import warnings
from dataclasses import replace
from functools import partial

import lightning
import pytest
import torch
from torch.testing import assert_close

import mortorch
from mortorch import Ensemble, Intervals, Trainer, models
from mortorch._utils.catalog import named
from mortorch.dynamics import RandomWalk
from mortorch.errors import MortorchError, MortorchWarning

CLOSED_FORMS = {
    "lc_svd": lambda: named("model", "lc_svd"),
    "cae_svd": lambda: named("model", "cae_svd"),
    "cae_cpca": lambda: named("model", "cae_cpca"),
    "li_lee": models.LiLee,
    "locally_coherent": models.LocallyCoherent,
}
SEARCHES = {
    "cae_kmeans": lambda: models.KMeansCAE(max_k=2),
    "cae_acf": lambda: models.DivisiveACF(thresholds=[0.6], improvements=[1.1]),
    "cae_lr": lambda: models.LikelihoodRatioCAE(levels=[0.01]),
    "fuzzy_cae_without_k": lambda: models.fuzzy_cae(None, max_k=2),
    "ward": lambda: models.locally_coherent("ward", k=2),
}
COMMON_TRENDS = {
    "cmt_acf": lambda: models.CommonTrend("acf", max_lag=2, k=1),
    "cmt_cbd": lambda: models.CommonTrend("cbd", max_lag=2, k=1),
}
NETWORKS = {"ffnn": models.FFNN, "lstm": models.LSTM, "cnn": models.CNN}
WITH_ONE_MAXIMUM = ("lc", "cae", "common_factor", "joint_kappa", "three_way_lc", "cbd", "m6", "m7", "apc", "plat")
OTHERS = ("fuzzy_cae", "acf", "two_tier_acf", "rh", "apci")
BUILDERS = CLOSED_FORMS | SEARCHES | COMMON_TRENDS | NETWORKS
QUICK = {"dynamics": RandomWalk(), "intervals": Intervals(paths=50)}


@pytest.fixture(scope="module")
def data(example):
    return example.select(example.populations[:4], ages=(65, 76), years=(1994, 2009))


def built(name):
    return BUILDERS[name]() if name in BUILDERS else name


def train(module, **length):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(accelerator="cpu", enable_model_summary=False, **quiet, **length).fit(module)


def misfit(log_rates, data, loss):
    """Half the Poisson deviance or the absolute error of the log rates, written out."""
    if loss == "mae":
        return (log_rates - data.log_rates).abs().sum().item()
    expected = data.exposure * log_rates.exp()
    return (data.deaths * (data.deaths / expected).log() - data.deaths + expected).sum().item()


def assert_is_a_full_predictor(fitted, folder):
    forecast = fitted.forecast(2)
    assert (forecast.lower < forecast.upper).all()
    fitted.save(folder / "trained")
    assert_close(mortorch.load(folder / "trained").forecast(2).rate, forecast.rate)
    return forecast


@pytest.mark.parametrize("loss", ["poisson", "mae"])
@pytest.mark.parametrize("name", [*WITH_ONE_MAXIMUM, *OTHERS, *CLOSED_FORMS, *SEARCHES, *COMMON_TRENDS])
def test_classical_models_train_on_both_losses(data, name, loss, tmp_path):
    module = mortorch.to_module(built(name), data, loss=loss, trainer=Trainer(learning_rate=1e-3), **QUICK)
    start, loss_at_start = mortorch.to_predictor(module), module.loss().item()
    train(module, max_steps=15)
    assert module.loss().item() < loss_at_start
    assert all(values.any() for values in module.parameters())  # all start at 0
    fitted = mortorch.to_predictor(module)
    if name not in COMMON_TRENDS:
        assert_close(fitted.log_rates, module().detach())
        assert misfit(fitted.log_rates, data, loss) < misfit(start.log_rates, data, loss)
    assert not torch.equal(assert_is_a_full_predictor(fitted, tmp_path).rate, start.forecast(2).rate)


@pytest.mark.parametrize("loss", ["poisson", "mae"])
@pytest.mark.parametrize("name", NETWORKS)
def test_networks_train_on_both_losses(small, name, loss, tmp_path):
    data = small.select(years=(1994, 2009))
    module = mortorch.to_module(built(name), data, loss=loss, intervals=Intervals(noise=False))
    batch = module.datamodule.train_dataloader().dataset[:24]
    loss_at_start = module.eval().loss(batch).item()
    train(module.train(), max_steps=8, limit_val_batches=0)
    assert module.eval().loss(batch).item() < loss_at_start
    fitted = mortorch.to_predictor(module)
    fitted.save(tmp_path / "trained")
    assert_close(mortorch.load(tmp_path / "trained").forecast(2).rate, fitted.forecast(2).rate)
    assert_close(*(torch.nn.utils.parameters_to_vector(net.parameters()) for net in (fitted.module, module)))


@pytest.mark.parametrize(("name", "by_newton"), [("lc_svd", "lc"), ("cae_cpca", "cae"), ("cae_kmeans", "cae_kmeans")])
def test_poisson_training_reaches_the_likelihood_of_newtons_method(data, name, by_newton):
    module = mortorch.to_module(built(name), data, loss="poisson", trainer=Trainer(learning_rate=0.03))
    best = mortorch.fit(built(by_newton), data).summary["log_likelihood"]
    gap_at_start = best - mortorch.to_predictor(module).summary["log_likelihood"]
    train(module, max_epochs=3)
    left_by_newton = 1e-6 * len(data.populations)
    gap = best - mortorch.to_predictor(module).summary["log_likelihood"]
    assert -left_by_newton < gap < min(0.01, gap_at_start / 10)


@pytest.mark.parametrize("name", [*CLOSED_FORMS, *COMMON_TRENDS])
def test_a_module_starts_from_the_fit_of_the_models_own_method(data, name):
    fitted = mortorch.fit(built(name), data, **QUICK)
    for model in (built(name), fitted):
        start = mortorch.to_predictor(mortorch.to_module(model, data, loss="mae", **QUICK))
        assert_close(start.forecast(2).rate, fitted.forecast(2).rate)
        assert_close(start.forecast(2).upper, fitted.forecast(2).upper)


def test_a_closed_form_keeps_its_dynamics_and_its_bootstrap_under_another_loss(data):
    intervals = Intervals(bootstrap="semiparametric", replicates=4, paths=20)
    fitted = mortorch.fit(models.LocallyCoherent(), data)
    again = mortorch.to_predictor(mortorch.to_module(fitted, data, loss="poisson", intervals=intervals))
    assert again.dynamics == fitted.dynamics
    assert again.summary["bootstrap_failed"] == 0


@pytest.mark.parametrize("name", SEARCHES)
def test_a_module_keeps_what_the_search_found(data, name):
    fitted = mortorch.fit(built(name), data)
    for model in (built(name), fitted):
        again = mortorch.to_predictor(mortorch.to_module(model, data, loss="poisson"))
        assert again.findings == fitted.findings != {}
        assert again.model.terms == fitted.model.terms
        assert all(again.summary.get(key) == fitted.summary.get(key) for key in ("k", "level", "threshold"))


@pytest.mark.parametrize("loss", ["poisson", "mae"])
def test_the_loss_of_a_common_trend_is_that_of_its_pair_models(data, loss):
    pair = data.select(data.populations[:2])
    pair = replace(pair, deaths=torch.stack([pair.deaths[0], pair.deaths[1].roll(1, -1)]))
    fitted = mortorch.fit(built("cmt_acf"), pair, **QUICK)
    module = mortorch.to_module(fitted, pair, loss=loss)
    assert_close(module().detach(), fitted.fits.central(fitted.processes, 0, 1)[0, ..., :-1])
    train(module, max_steps=10)
    assert module.loss().item() == pytest.approx(misfit(module(), pair, loss))
    columns = ["population", "reference", "lag", "weight"]
    assert mortorch.to_predictor(module).tables()["pairs"][columns].equals(fitted.tables()["pairs"][columns])


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MortorchWarning)
        call()
    return [str(entry.message) for entry in caught if "no effect" in str(entry.message)]


@pytest.mark.parametrize("name", ["lc", "lc_svd", "hybrid", "cae_kmeans", "cmt_acf", "cnn"])
def test_one_warning_names_what_a_module_cannot_follow(data, name):
    used = Trainer(optimizer="sgd", learning_rate=1e-4, weight_decay=0.1, schedule="cosine", gradient_clip_val=1.0)
    assert not warnings_of(lambda: mortorch.to_module(built(name), data, loss="mae", trainer=used))
    idle = {
        "trainer": Trainer(max_epochs=3, optimizer="newton"),
        "ensemble": Ensemble(4, bootstrap=True),
        "intervals": Intervals(out_of_bag=True),
        "validation": 3,
    }
    (message,) = warnings_of(lambda: mortorch.to_module(built(name), data, **idle).configure_optimizers())
    for setting in ("max_epochs", "trainer.optimizer", "ensemble.size", "ensemble.bootstrap", "out_of_bag"):
        assert setting in message
    assert ("validation" in message) == (name != "cnn")


def test_an_ignored_loss_is_answered_with_a_way_that_works(data):
    for name in ("cmt_acf", "locally_coherent"):
        (message,) = warnings_of(partial(mortorch.fit, built(name), data, loss="poisson", **QUICK))
        assert "to_module" in message
    (message,) = warnings_of(lambda: mortorch.fit("lc_svd", data, loss="mae"))
    assert "model.method=likelihood" in message
    advised = mortorch.fit(built("lc_svd").with_arguments(method="likelihood"), data, loss="mae")
    assert misfit(advised.log_rates, data, "mae") < misfit(mortorch.fit("lc_svd", data).log_rates, data, "mae")


def test_what_is_no_module_says_so(data):
    calibrated = models.Calibrated(models.LeeCarter())
    for model in ("trend", models.Auto(version=1), calibrated, mortorch.fit("naive", data)):
        with pytest.raises(MortorchError, match="is not one module"):
            mortorch.to_module(model, data)
