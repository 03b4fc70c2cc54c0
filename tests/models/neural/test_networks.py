from dataclasses import replace

import pytest
import torch
from torch import nn

import mortorch
from mortorch import Ensemble, Intervals, MortorchError, MortorchWarning, Trainer, models
from mortorch._utils.randomness import stream
from mortorch.models.neural.lstm import Cell
from mortorch.models.neural.parts.layers import Dropout
from mortorch.uncertainty.spread import sampling_variance
from tests.helpers import close, fit_named, randn, same_forecast


def test_the_cell_with_tanh_is_torchs_lstm():
    cell, plain, steps = Cell([stream(0), stream(1)], 3, 4, "tanh"), nn.LSTM(3, 4), randn(6, 2, 3, 5).float()
    order = torch.arange(16).view(4, 4)[[0, 1, 3, 2]].flatten()  # torch puts the output gate last
    plain.weight_ih_l0.data, plain.weight_hh_l0.data = cell.weight[1, order, :3], cell.weight[1, order, 3:]
    plain.bias_ih_l0.data, plain.bias_hh_l0.data = cell.bias[1, order], torch.zeros(16)
    torch.testing.assert_close(torch.stack(cell(steps.unbind()))[:, 1].mT, plain(steps[:, 1].mT)[0])


def test_dropout_has_its_rate_and_a_new_mask_for_each_batch():
    layer = Dropout(0.2)
    layer.reseed([stream(0), stream(1)])
    first, second = (layer(torch.ones(2, 200, 64)) for _ in range(2))
    close(first.mean(), 1, 0.01)
    close(((first == 0) & (second == 0)).float().mean(), 0.04, 0.005)
    close(((first[0] == 0) & (first[1] == 0)).float().mean(), 0.04, 0.005)
    assert torch.equal(layer.eval()(first), first)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ffnn", "loss=wmse trainer.optimizer=rmsprop"),
        ("ffnn", "model.output=log model.age_embedding=0 model.activation=tanh model.scaling=minmax model.skip=false"),
        ("ffnn", "model.output=relu model.hidden=[16] model.dropout=0 trainer.learning_rate=0.001"),
        ("ffnn", "model.batch_norm=true model.hidden=[16,16,16]"),
        ("lstm", "loss=mse"),
        (
            "lstm",
            "model.hidden=[5,5] model.activation=tanh model.neighbours=0 model.output=sigmoid model.scaling=minmax",
        ),
    ],
)
def test_the_options_of_tables_4_7_and_4_8_learn_the_rates(small, name, settings):
    fitted = fit_named(
        name, small, *settings.split(), "trainer.max_epochs=8", "ensemble.size=2", "intervals.noise=false"
    )
    log_rate, known = fitted.in_sample(small)
    assert (log_rate - small.log_rates)[known].abs().median() < small.log_rates.std() / 4


@pytest.mark.parametrize("name", ["ffnn", "lstm", "anchored", "custom"])
def test_members_do_not_depend_on_their_chunk(small, name):
    apart, together = (fit_named(name, small, "ensemble.size=4", f"ensemble.chunk={size}").network for size in (2, 4))
    for first, second in zip(apart.parameters(), together.parameters(), strict=True):
        torch.testing.assert_close(first, second, atol=1e-4, rtol=0)


def test_weighted_losses_follow_the_mean_rates(small):
    close(
        mortorch.losses.AbsoluteError(age_weighted=True).weights(small)[:, 0],
        small.rates[:, 0].mean() / small.rates.mean((0, 2)),
    )


def test_early_stopping_freezes_each_member_on_its_own(small):
    settings = "trainer.schedule=constant", "trainer.early_stopping=2", "trainer.learning_rate=0.02", "ensemble.size=4"
    fitted = fit_named("custom", small, *settings, "trainer.max_epochs=60")
    epochs = fitted.losses.isfinite().sum(1)
    assert epochs.min() < epochs.max() < 60
    member = int(epochs.argmin())
    losses = fitted.losses[member, : epochs[member]]
    assert losses.argmin() == len(losses) - 3
    shorter = fit_named("custom", small, *settings, f"trainer.max_epochs={len(losses)}")
    assert torch.equal(next(shorter.network.parameters())[member], next(fitted.network.parameters())[member])


@pytest.mark.parametrize("name", ["ffnn", "lstm"])
def test_an_unknown_population_is_refused(small, example, name):
    with pytest.raises(MortorchError, match="no embedding for simulated_C_female"):
        fit_named(name, small).forecast(2, example.select(countries=["simulated_C"], ages=(60, 74)))


def test_inputs_outside_the_training_range_are_reported(small):
    with pytest.warns(MortorchWarning, match="outside the range of the training data"):
        fit_named("cnn", small).forecast(2, replace(small, deaths=small.deaths / 3))


def test_model_variance_is_that_of_members_fed_their_own_forecasts(small):
    fitted = fit_named("cnn", small)
    singles = [
        replace(fitted, network=fitted.network.with_members([fitted.network.members(i, i + 1)])) for i in range(3)
    ]
    forecast = fitted.forecast(4)
    close(forecast.variances["model"], torch.stack([single.forecast(4).rate.log() for single in singles]).var(0), 1e-5)
    counting = sampling_variance(forecast.rate.log(), forecast.exposure)
    close(forecast.log_std**2, forecast.variances["model"] + (forecast.variances["noise"] - counting).clamp(min=0))


@pytest.mark.parametrize("out_of_bag", [False, True])
def test_the_noise_network_finds_the_poisson_variance(example, out_of_bag):
    data = example.select(countries=["simulated_D", "simulated_A"], ages=(20, 80))
    settings = Trainer(max_epochs=6, progress=False)
    fitted = mortorch.fit(models.FFNN(output="log"), data, trainer=settings, intervals=Intervals(out_of_bag=out_of_bag))
    forecast = fitted.forecast(1)
    expected = forecast.rate[..., 0] * data.exposure[..., -1]
    ratio = forecast.variances["noise"][..., 0] * expected
    assert 0.7 < ratio[(expected > 8) & (expected < 40)].median() < 1.5


@pytest.mark.parametrize("name", ["cnn", "anchored"])
def test_paths_match_the_intervals_and_hang_together(small, name):
    forecast = fit_named(name, small).forecast(8)
    paths = forecast.sample(6000).log()
    close(paths.std(0) / forecast.log_std, 1, 0.025)
    correlations = torch.stack([paths[:, 0, 7, 6], paths[:, 0, 8, 6], paths[:, 0, 7, 7]]).corrcoef()[0]
    assert correlations.min() > 0.5


def test_anchored_learns_a_trend_and_forecasts_other_ages_and_populations(example):
    train = example.select(countries=["simulated_A", "simulated_B"], ages=(40, 90), years=(1950, 2004))
    fitted = mortorch.fit(models.Anchored(), train, ensemble=Ensemble(2), trainer=Trainer(progress=False))
    other = example.select(["simulated_C_male"], ages=(55, 80))
    forecast = fitted.forecast(15, other.select(years=(1998, 2004)))
    frozen = (other.select(years=(2004, 2004)).rates / other.select(years=(2005, 2019)).rates - 1).abs().median()
    assert mortorch.score(forecast, other)["mdape"] < 0.6 * frozen
    with pytest.raises(MortorchError, match="knows ages 40-90"):
        fitted.forecast(1, example)


def test_fine_tuning_starts_from_the_members_and_leaves_them_alone(small):
    start = fit_named("anchored", small)
    before, earlier = start.forecast(2), small.select(years=(1980, 2005))
    tuned = mortorch.fit(start, earlier, trainer=Trainer(max_epochs=1, learning_rate=1e-5))
    moved = max(
        (new - old).abs().max() for new, old in zip(tuned.network.parameters(), start.network.parameters(), strict=True)
    )
    assert 0 < moved < 1e-3
    assert same_forecast(start.forecast(2), before)
    with pytest.warns(MortorchWarning, match="trained on years up to 2009"):
        mortorch.score(tuned.forecast(3), small)


class Recurrent(nn.Module):
    """Has all that plain vmap cannot do: an LSTM, dropout and buffers."""

    def __init__(self, ages, window, width=4):
        super().__init__()
        self.lstm, self.head = nn.LSTM(ages, width, batch_first=True), nn.Linear(width, ages)
        self.noise = nn.Sequential(nn.BatchNorm1d(width), nn.Dropout(0.1))

    def forward(self, windows):
        return windows[..., -1] + self.head(self.noise(self.lstm(windows.mT)[0][:, -1]))


def test_a_users_module_trains_reproducibly_and_loads(small, tmp_path):
    def fitted(chunk, epochs=25):
        return mortorch.fit(
            models.Custom(Recurrent, width=3),
            small,
            ensemble=Ensemble(2, chunk=chunk),
            trainer=Trainer(max_epochs=epochs, batch_size=20),
        )

    first = fitted(2)
    assert first.losses[:, -1].mean() < 0.7 * first.losses[:, 0].mean()
    # Stacked operations round differently in another chunk, and long training magnifies that.
    close(fitted(1, epochs=2).forecast(2).rate, fitted(2, epochs=2).forecast(2).rate, 1e-5)
    first.save(tmp_path / "own")
    assert same_forecast(mortorch.load(tmp_path / "own").forecast(2), first.forecast(2))
