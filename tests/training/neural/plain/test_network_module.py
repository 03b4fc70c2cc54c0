"""Every network as a module for one's own loop or a lightning.Trainer."""

from dataclasses import replace

import lightning
import pandas as pd
import pytest
import torch
from torch import nn

import mortorch
from mortorch import Ensemble, Intervals, Trainer, models
from mortorch._utils.randomness import stream
from mortorch.errors import MortorchError
from mortorch.models.neural.parts.batch import cut_batch
from mortorch.models.neural.wrappers.custom import LinearFilter
from mortorch.training.neural.fitting import set_up
from mortorch.training.options import Options
from tests.helpers import close, same_forecast


class Drift(nn.Module):
    def __init__(self, layout, head=None):
        super().__init__()
        self.head, self.dropout = head, nn.Dropout(0.1)
        self.filter = nn.Linear(layout.window, layout.horizon)
        self.country = nn.Embedding(len(layout.countries), 1)
        self.log_spread = nn.Parameter(torch.tensor(-1.0))
        self.fixed = nn.Parameter(torch.tensor(0.1), requires_grad=False)

    def forward(self, batch):
        last = batch.log_rates[..., -1:]
        centre = (
            last + self.filter(self.dropout(batch.log_rates - last)) + self.fixed * self.country(batch.country)[:, None]
        )
        if self.head == "normal":
            return torch.distributions.Normal(centre, self.log_spread.exp())
        if self.head == "quantiles":
            offsets = self.log_spread.exp() * centre.new_tensor([-1, 0, 1])
            return mortorch.Quantiles(centre[..., None] + offsets, (0.1, 0.5, 0.9))
        return centre


NETWORKS = {
    "cnn": lambda: models.CNN("cpd", fused=False),
    "ffnn": lambda: models.FFNN(hidden=(16, 16)),
    "lstm": models.LSTM,
    "anchored": lambda: models.Anchored(channels=8, horizon=4),
    "custom": lambda: models.Custom(LinearFilter),
    "points": lambda: models.Neural(Drift),
    "normal": lambda: models.Neural(Drift, horizon=2, head="normal"),
    "quantiles": lambda: models.Neural(Drift, horizon=3, head="quantiles"),
}
every_network = pytest.mark.parametrize("name", NETWORKS)
QUIET = Trainer(progress=False, batch_size=16)


def lightning_trainer(epochs):
    return lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", logger=False, enable_checkpointing=False,
        enable_progress_bar=False, enable_model_summary=False,
    )  # fmt: skip


def train(module, epochs):
    optimizer = torch.optim.Adam(module.train().parameters(), module.default_learning_rate)
    for _ in range(epochs):
        for pair in module.train_dataloader():
            optimizer.zero_grad()
            module.loss(pair).backward()
            optimizer.step()
    return module


def loss_of(module):
    value = module.eval().loss(module.datamodule.training[:]).item()
    module.train()
    return value


def median_of(output):
    return output.values[..., 1] if isinstance(output, mortorch.Quantiles) else getattr(output, "loc", output)


@pytest.fixture(scope="module")
def ragged(small):
    """With a late start, a missing year, a missing cell and a country of one sex."""
    hidden = torch.zeros_like(small.mask)
    hidden[0, :, :3] = hidden[1, :, 4] = hidden[2, 5, 20] = True
    return small.masked(hidden).select(small.populations[:3])


@every_network
@pytest.mark.parametrize("has_exposure", [True, False])
def test_a_batch_gives_the_inputs_and_the_loss_of_fit(name, has_exposure, ragged):
    rates = ragged.rates.float()  # as precise as a batch
    data = ragged if has_exposure else replace(ragged, deaths=rates, exposure=ragged.mask, has_exposure=False)
    weights = torch.linspace(0.5, 2, 30)
    network, examples, targets, options = set_up(NETWORKS[name](), data, Options(weights=weights))
    module = mortorch.to_module(NETWORKS[name](), data, weights=weights).eval()
    batch, observed = module.datamodule.training[:]
    inputs, count = network.inputs_from(batch, module.layout), examples.originals
    if name == "ffnn":  # its examples are the observed cells, ordered by age before year
        population, end = module.datamodule.training.ends
        cells = ((population[:, None] * 15 + torch.arange(15)) * 30 + end[:, None] + 1).flatten()
        rows = cells.argsort()
        inputs = [values[rows[observed.weight.flatten()[rows] > 0]] for values in inputs]
    for given, expected in zip(inputs, examples.inputs, strict=True):
        close(given, expected[:count], 1e-6)

    member = network.spawn([stream(0, "weights", 0)]).eval()
    targets = targets.map(lambda values: values[None, :count])
    cells = member.cell_losses([values[None, :count] for values in examples.inputs], targets, options.loss)
    close(module.loss((batch, observed)), (cells * targets.weight).sum() / targets.weight.sum(), 1e-5)


@every_network
def test_a_plain_loop_learns_and_gives_a_predictor(name, small, tmp_path):
    module = mortorch.to_module(NETWORKS[name](), small, trainer=QUIET, intervals=Intervals(paths=50))
    before = loss_of(module)
    assert loss_of(train(module, 4)) < before

    fitted = mortorch.to_predictor(module)
    forecast = fitted.forecast(5)
    last = cut_batch(small, module.layout, torch.arange(4), small.last_observed)
    log_rates = median_of(module.eval()(last))
    assert log_rates.shape == (4, 15, module.layout.horizon)
    close(forecast.rate[..., : module.layout.horizon].log(), log_rates, 1e-5)
    assert ((forecast.lower < forecast.rate) & (forecast.rate < forecast.upper)).all()

    train(module, 1)
    fitted.save(tmp_path / "trained.safetensors")
    assert same_forecast(fitted.forecast(5), forecast)
    assert same_forecast(mortorch.load(tmp_path / "trained.safetensors").forecast(5), forecast)


@every_network
def test_a_lightning_trainer_learns_and_validates(name, small):
    module = mortorch.to_module(NETWORKS[name](), small, validation=4, trainer=QUIET)
    before, trainer = loss_of(module), lightning_trainer(3)
    trainer.fit(module)
    assert loss_of(module) < before
    assert trainer.global_step == 3 * len(module.train_dataloader())
    close(trainer.callback_metrics["val/loss"], module.eval().loss(module.datamodule.validation[:]), 1e-5)
    assert module.layout.years == (1980, 2005)


def test_a_datamodule_of_ones_own(small):
    early = small.select(years=(1980, 2004))
    module = mortorch.to_module(models.LSTM(), early, intervals=Intervals(noise=False))
    before = loss_of(module)
    lightning_trainer(3).fit(module, datamodule=mortorch.WindowDataModule(small, batch_size=16, layout=module.layout))
    assert loss_of(module) < before
    assert mortorch.to_predictor(module).last_training_year == 2009
    with pytest.raises(MortorchError, match="built for the countries"):
        lightning_trainer(1).fit(module, datamodule=mortorch.WindowDataModule(small.select(small.populations[2:])))


@pytest.mark.parametrize("name", ["ffnn", "anchored", "points"])
def test_dropout_follows_the_seed_alone(name, small):
    def outputs(global_seed):
        with torch.random.fork_rng():
            torch.manual_seed(global_seed)
            module = mortorch.to_module(NETWORKS[name](), small)
            batch = module.datamodule.training[:4][0]
            return [module(batch), module(batch), module.eval()(batch), module(batch)]

    first, second = outputs(1), outputs(2)
    assert all(map(torch.equal, first, second))
    assert not torch.equal(first[0], first[1])
    assert torch.equal(first[2], first[3])


def test_anchored_trains_its_variance_and_on_disturbed_windows(small):
    module = mortorch.to_module(models.Anchored(dropout=0), small)
    pair = module.datamodule.training[:16]
    module.loss(pair).backward()
    assert all(values.grad.any() for values in module.parameters())
    assert torch.equal(module(pair[0]), module(pair[0]))
    assert module.loss(pair) != module.loss(pair)


def test_the_users_instance_is_what_trains(small):
    table = pd.DataFrame({"year": small.years, "heat": range(30)})
    module = mortorch.to_module(models.Neural(Drift, covariates=table), small, loss=nn.HuberLoss())
    assert type(module.model) is Drift
    assert set(module.parameters()) == set(module.model.parameters())
    assert train(module, 1).model.fixed == torch.tensor(0.1)
    batch, targets = module.datamodule.training[:5]
    assert batch.covariates.shape == (5, 1, 10)
    close(module.eval().loss((batch, targets)), nn.functional.huber_loss(module.model(batch), targets.log_rate), 1e-6)


@pytest.mark.parametrize("name", ["cnn", "points"])
def test_a_member_of_a_fitted_ensemble_continues(name, small):
    settings = {"trainer": replace(QUIET, max_epochs=1), "intervals": Intervals(noise=False)}
    fitted = mortorch.fit(NETWORKS[name](), small, ensemble=Ensemble(2), **settings)
    with pytest.raises(MortorchError, match="this ensemble has 2"):
        mortorch.to_module(fitted, small)
    early = small.select(years=(1980, 2000))
    module = mortorch.to_module(fitted, early, ensemble=Ensemble(1, first_member=1), **settings)
    copied, before = mortorch.to_predictor(module), fitted.forecast(2)
    for key, values in fitted.network.members(1, 2).items():
        assert torch.equal(copied.network.members(0, 1)[key], values)
    assert copied.last_training_year == 2009
    assert loss_of(module) > loss_of(train(module, 2))
    assert same_forecast(fitted.forecast(2), before)


def test_wrong_batches_and_settings_are_named(small):
    module = mortorch.to_module(models.LSTM(), small)
    pair = module.datamodule.training[:2]
    for call, message in (
        (lambda: models.CNN()(pair[0]), r"mortorch.to_module\(CNN"),
        (lambda: module(mortorch.WindowDataset(small, window=7)[:2][0]), "window 10, but got 7"),
        (lambda: module.loss(mortorch.WindowDataset(small, horizon=2)[:2]), "horizon 1, but got 2"),
        (lambda: module(mortorch.WindowDataset(small.select(ages=(61, 74)))[:2][0]), "built for the ages"),
        (lambda: module(pair[0]._replace(country=pair[0].country + 2)), "other countries"),
        (lambda: module(module.datamodule.training[0][0]), "no example axis"),
        (lambda: module(pair), "must be a mortorch.Batch"),
        (lambda: module.loss(pair[0]), "with its targets"),
        (module.loss, "with its targets"),
    ):
        with pytest.raises(MortorchError, match=message):
            call()
    next(module.parameters()).data.fill_(torch.nan)
    with pytest.raises(MortorchError, match="not finite"):
        mortorch.to_predictor(module)
