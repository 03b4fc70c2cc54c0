"""A user's own module, through `models.Neural`."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from torch import nn

import mortorch
from mortorch import Batch, Ensemble, Intervals, MortorchError, MortorchWarning, Quantiles, Trainer
from mortorch.actuarial import Annuity, value
from mortorch.evaluation import cross_validate
from mortorch.evaluation.backtest import forecast_from
from mortorch.models import CNN, Custom, Neural
from mortorch.models.neural.parts.batch import Layout, cut_batch
from mortorch.models.neural.parts.windows import last_ends
from mortorch.models.neural.wrappers.custom import LinearFilter
from mortorch.models.neural.wrappers.example_module import ChangeNetwork
from mortorch.training.neural.merging import grow
from mortorch.training.options import Options
from tests.helpers import close, from_log_rates, randn, same_forecast

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
NO_NOISE = Intervals(noise=False)


def fit(model, data, members=1, epochs=1, rate=None, batch=None, **options):
    trainer = Trainer(max_epochs=epochs, learning_rate=rate, batch_size=batch, progress=False)
    return mortorch.fit(model, data, trainer=trainer, ensemble=Ensemble(members, bootstrap=False), **options)


def last_batch(fitted, data):
    network = fitted.network
    return cut_batch(data, network.layout, *last_ends(data, network.window), network.covariates)


class Drift(nn.Module):
    """The last year, plus a drift and a linear effect of the covariates; with a spread for each lead."""

    def __init__(self, layout, head="point"):
        super().__init__()
        self.head = head
        self.drift = nn.Parameter(0.001 * torch.randn(layout.horizon))
        self.effect = nn.Parameter(torch.zeros(len(layout.covariates), 1))
        self.spread = nn.Parameter(torch.zeros(layout.horizon, len(LEVELS)))

    def forward(self, batch):
        change = ((batch.future_covariates - batch.covariates[..., -1:]) * self.effect).sum(1, keepdim=True)
        centre = batch.log_rates[..., -1:] + 0.1 * (self.drift + change)
        if self.head == "quantiles":
            return Quantiles(centre[..., None] + 0.1 * self.spread, LEVELS)
        if self.head == "student":
            return torch.distributions.StudentT(
                4 * (3 * self.spread[:, 0]).exp(), centre, 0.1 * self.spread[:, 1].exp()
            )
        return centre


class Everything(nn.Module):
    """Attention, embeddings, batch norm, buffers, tied weights, and frozen and unused parameters."""

    def __init__(self, layout, dropout=0.0):
        super().__init__()
        self.register_buffer("projection", torch.randn(layout.window, 4), persistent=False)
        self.register_buffer("calls", torch.zeros(()))
        self.mean = nn.Parameter(layout.mean, requires_grad=False)
        self.country, self.norm = nn.Embedding(len(layout.countries), 4), nn.BatchNorm1d(4)
        self.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, dropout, batch_first=True), 1)
        self.first, self.tied, self.unused, self.last = (nn.Linear(4, size) for size in (4, 4, 1, layout.horizon))
        self.tied.weight = self.first.weight

    def forward(self, batch):
        self.calls = self.calls + self.training
        tokens = (batch.log_rates - self.mean[:, None]) @ self.projection + self.country(batch.country)[:, None]
        tokens = self.encoder(tokens) + self.norm(tokens.mean(1))[:, None]
        return batch.log_rates[..., -1:] + 0.01 * self.last(self.tied(self.first(tokens)))


class Swap(nn.Module):
    """Next year's rates are this year's of the other sex, read from its counts."""

    def __init__(self, layout):
        super().__init__()
        self.unused = nn.Parameter(torch.zeros(()))

    def forward(self, batch):
        return (batch.other_deaths / batch.other_exposure)[..., -1].log() + 0 * self.unused


def test_a_batch_holds_the_data_and_masks_what_is_missing(small):
    data = small.select(small.populations[:3])
    table = mortorch.Covariates(pd.DataFrame({"year": range(1980, 2020), "x": range(40)}))
    layout = Layout.of(data, 4, 3, table)
    batch = cut_batch(data, layout, torch.tensor([1, 2]), torch.tensor([28, 1]), table)
    close(batch.log_rates[0], data.log_rates[1, :, 25:29], 1e-6)
    close(batch.other_exposure[0], data.exposure[0, :, 25:29], 1e-6)
    assert batch.mask[1, 0].tolist() == [False, False, True, True]
    assert not batch.other_mask[1].any()
    assert (batch.country.tolist(), batch.sex.tolist()) == ([0, 1], [1, 0])
    assert batch.future_years[0].tolist() == [2009, 2010, 2011]
    assert batch.future_covariates[:, 0].tolist() == [[29, 29, 29], [2, 3, 4]]
    close(layout.covariate_mean, 14.5)


@pytest.mark.parametrize("dropout", [0.0, 0.2])
def test_members_of_an_intricate_module_come_back_as_instances(small, dropout, tmp_path):
    # 80 examples in batches of 79 leave one for the last batch.
    fitted = fit(Neural(Everything, horizon=2, dropout=dropout), small, 2, batch=79, intervals=NO_NOISE)
    members, batch = [fitted.member(index) for index in range(2)], last_batch(fitted, small)
    assert type(members[0]) is Everything
    assert members[1].tied.weight is members[1].first.weight
    assert (members[1].calls, members[1].norm.num_batches_tracked) == (2, 1)
    assert not torch.equal(members[0].norm.running_mean, members[1].norm.running_mean)
    close(fitted.forecast(2).rate.log(), (members[0](batch) + members[1](batch)) / 2, 1e-6)
    close(fitted.network.with_modules(members[::-1]).for_all_members(*batch)[0], members[1](batch).flatten(1), 1e-6)

    fitted.save(tmp_path / "checkpoint")
    assert same_forecast(mortorch.load(tmp_path / "checkpoint").forecast(5), fitted.forecast(5))
    fitted.forecast(3, differentiable=True).upper.sum().backward()
    gradients = {name: values.grad for name, values in fitted.module.stack.named_parameters()}
    assert gradients["module/encoder/layers/0/linear1/weight"].abs().sum() > 0
    assert gradients["module/mean"] is None


def test_a_custom_member_is_an_instance_too(small):
    fitted, windows = fit(Custom(LinearFilter), small, 2, intervals=NO_NOISE), randn(3, 15, 10).float()
    close(fitted.member(1)(windows), fitted.network.stack(windows.expand(2, -1, -1, -1))[1], 1e-6)
    with pytest.raises(MortorchError, match="no member 2"):
        fitted.member(2)


def test_recursion_feeds_both_sexes(small):
    rate = fit(Neural(Swap), small, intervals=NO_NOISE).forecast(3).rate
    last = small.rates[..., -1]
    close(rate / torch.stack([last[[1, 0, 3, 2]], last, last[[1, 0, 3, 2]]], -1), 1, 1e-5)


def test_only_a_module_that_reads_the_country_refuses_a_new_one(small):
    known, new = (small.select(countries=[name]) for name in ("simulated_A", "simulated_B"))
    assert fit(Neural(ChangeNetwork), known, intervals=NO_NOISE).forecast(2, new).populations == new.populations
    with pytest.raises(MortorchError, match=r"reads batch\.country.*not on simulated_B"):
        fit(Neural(Everything), known, intervals=NO_NOISE).forecast(2, new)


@pytest.fixture(scope="module")
def planted():
    """A covariate raises the log rates by 0.05 per unit. It is known to 2019, and the rates to 2009."""
    values = randn(4, 1, 40)
    data = from_log_rates(-4 + 0.1 * torch.arange(5)[:, None] - 0.01 * torch.arange(40) + 0.05 * values, seed=0)
    table = replace(data.grid, ages=(60,)).to_frame(heat=values).drop(columns="age")
    return data, table


def test_a_planted_covariate_effect_is_recovered(planted):
    data, table = planted
    fitted = fit(Neural(Drift, 2, covariates=table), data.select(years=(1980, 2009)), 1, 30, 0.05, intervals=NO_NOISE)
    assert 0.1 * fitted.member(0).effect.item() == pytest.approx(0.05, abs=0.002)
    plain = fitted.forecast(5).rate
    close(plain / data.rates[..., 30:35], 1, 0.02)
    hotter = table.query("year == 2012").assign(heat=lambda rows: rows.heat + 2)
    close((fitted.forecast(5, covariates=hotter).rate / plain).log(), [0, 0, 0.1, 0, 0], 0.004)
    with pytest.raises(MortorchError, match="no heat for P0 in 2020, 2021"):
        fitted.forecast(12)
    assert fitted.forecast(11, covariates=pd.DataFrame({"year": [2020], "heat": [0.0]})).years[-1] == 2020
    with pytest.warns(MortorchWarning, match="rows for P9"):
        fitted.forecast(1, covariates=hotter.head(1).assign(population="P9"))


def test_later_rates_and_covariates_have_no_influence(planted):
    data, table = planted
    later = replace(data, deaths=data.deaths * torch.where(torch.arange(40) >= 30, 3, 1))
    altered = table.assign(heat=table.heat.where(table.year <= 2011, 99))
    forecasts = []
    for given_data, given_table in ((data, table), (later, altered), (data, table.query("year <= 2011"))):
        model = Neural(ChangeNetwork, 3, 5, given_table)
        options = Options(trainer=Trainer(max_epochs=1, progress=False), intervals=NO_NOISE)
        forecasts.append(forecast_from(model, given_data, 2009, 2, options))
    assert same_forecast(forecasts[0], forecasts[1])
    assert same_forecast(forecasts[0], forecasts[2])


@pytest.fixture(scope="module")
def walks():
    """Random walks with steps of 0.05, counted with about 1,000 deaths per cell: underlying log rates, and data."""
    log_rates = -4 + 0.05 * randn(60, 10, 22).cumsum(-1)
    return log_rates, from_log_rates(log_rates, exposure=55_000, seed=1)


@pytest.mark.parametrize("head", ["quantiles", "student", "point"])
def test_intervals_cover_at_every_lead(walks, head):
    data = walks[1]
    fitted = fit(Neural(Drift, 1, 3, head=head), data.select(years=(1980, 1995)), 1, 30, 0.1, 200)
    forecast, observed = fitted.forecast(6), data.rates[..., 16:]
    covered = ((forecast.lower < observed) & (observed < forecast.upper)).double().mean((0, 1))
    assert ((covered > 0.92) & (covered < 0.985)).all(), covered
    if head == "point":
        return
    low, high = forecast.quantiles([0.25, 0.75])
    assert ((low < observed) & (observed < high)).double().mean() == pytest.approx(0.5, abs=0.05)
    # The paths lack the counting noise of the forecast year, whose variance is 1 / 1000.
    part = forecast.select(data.populations[:5])
    paths = part.sample(2000).log()
    width = (paths.quantile(0.8413, 0) - paths.quantile(0.1587, 0)) / 2
    below, above = part.quantiles([0.1587, 0.8413]).log()
    close((((above - below) / 2) ** 2 - width**2)[..., 0].mean() * 1000, 1, 0.15)
    assert torch.corrcoef(paths[:, 0, 0].T).diagonal(1).min() > 0.5


def test_bounds_are_the_heads_own_quantiles_averaged_over_members(small):
    fitted = fit(Neural(Drift, 2, 3, head="quantiles"), small, 2, 3, 0.1)
    by_member = [fitted.member(index)(last_batch(fitted, small)).values.sort(-1).values for index in range(2)]
    forecast = fitted.forecast(3)
    bounds = torch.stack([forecast.lower, forecast.rate, forecast.upper], -1).log()
    close(bounds, torch.stack(by_member).mean(0)[..., ::2], 1e-6)
    close(forecast.select(ages=(61, 62), years=(2011, 2012)).upper, forecast.upper[:, 1:3, 1:])
    assert (fitted.forecast(3, intervals=NO_NOISE).upper < forecast.upper).all()


def test_a_subclass_has_its_own_recipe_and_can_be_grown_tuned_and_cross_validated(small):
    class Mine(Neural):
        recipe = replace(Neural.recipe, members=2, max_epochs=1)

        def __init__(self, head="quantiles"):
            super().__init__(Drift, window=3, horizon=2, head=head)

    quiet = Trainer(progress=False)
    grown = grow(mortorch.fit(Mine(), small, trainer=quiet), small, 1)
    at_once = mortorch.fit(Mine(), small, trainer=quiet, ensemble=Ensemble(3))
    close(grown.forecast(4).upper, at_once.forecast(4).upper, 1e-6)
    tuned = mortorch.fit(grown, small, trainer=replace(quiet, max_epochs=1))
    assert not torch.equal(tuned.member(2).drift, grown.member(2).drift)
    assert cross_validate(Mine(), small, 2, trainer=quiet)["mdape"].max() < 0.2


class Unregistered(Drift):
    def __init__(self, layout):
        super().__init__(layout)
        self.features = torch.randn(3)


class Transposed(Drift):
    def forward(self, batch):
        return super().forward(batch).mT


class Misspelt(Drift):
    def forward(self, batch: Batch):
        return batch.rates


@pytest.mark.parametrize(
    ("arguments", "loss", "message"),
    [
        ({"module": LinearFilter}, None, r"LinearFilter\(layout\), which does not fit"),
        ({"module": Drift, "width": 3}, None, "unexpected keyword argument 'width'"),
        ({"module": Transposed}, None, r"Transposed: .*\[3, 15, 1\], not \[3, 1, 15\]"),
        ({"module": Misspelt}, None, "no attribute 'rates'"),
        ({"module": Unregistered}, None, "features at random"),
    ],
)
def test_mistakes_are_explained(small, arguments, loss, message):
    with pytest.raises(MortorchError, match=message):
        fit(Neural(**arguments), small, loss=loss)


def test_an_annuitys_gradient_through_the_cnn_agrees_with_finite_differences(small):
    fitted = fit(CNN(), small, 2, validation=2, intervals=NO_NOISE)
    contract = Annuity(age=65, term=8, interest=0.02)

    def total(**settings):
        return value(contract, fitted.forecast(8, **settings)).sum()

    assert not total().requires_grad
    assert not any(values.requires_grad for values in fitted.network.parameters())
    assert "val_loss" in fitted.summary
    total(differentiable=True).backward()
    for values in fitted.module.parameters():
        step, ends = 2e-3 * values.grad / values.grad.norm(), []
        for side in (1, -2):
            values.data += side * step
            ends.append(total().item())
        values.data += step
        assert (ends[0] - ends[1]) / 2 == pytest.approx((values.grad * step).sum().item(), rel=0.02)
    assert fitted.summary["modified"]
    assert "val_loss" not in fitted.summary
