"""A module that sees many populations over the same years."""

from dataclasses import replace

import lightning
import pandas as pd
import pytest
import torch
from torch import nn

import mortorch
from mortorch import MortorchError, MortorchWarning, models
from mortorch._utils.randomness import stream
from mortorch.models.neural.transformer import TransformerModule
from mortorch.models.neural.wrappers.example_module import NeighbourNetwork
from mortorch.models.neural.wrappers.panel import wrapper_of
from mortorch.training.neural.hardware.memory import Footprint
from tests.helpers import close
from tests.models.neural.wrappers import leader


def test_only_a_panel_finds_the_country_that_leads():
    data = leader.leader_data(200)
    past, follower = data.select(years=(data.years[0], 1979)), data.populations.index(leader.FOLLOWER)
    together, alone = leader.fit_leader(past), leader.fit_leader(past, together=False)

    def error(fitted):
        """Over the years that the leader has already shown, as a share of the error of a random walk."""
        errors, changes = [], []
        for origin in range(1979, 2015, leader.LAG):
            forecast = fitted.forecast(leader.LAG, data=data.select(years=(origin - 20, origin)))
            truth = data.select(years=(origin, origin + leader.LAG)).log_rates[follower]
            errors.append(forecast.rate[follower].log() - truth[:, 1:])
            changes.append(truth[:, 1:] - truth[:, :1])
        return float(torch.stack(errors).norm() / torch.stack(changes).norm())

    assert error(together) < 0.2
    assert error(alone) > 0.9
    weights = together.member(0).weights[follower].detach().clone()
    assert abs(weights[data.populations.index(leader.LEADER), -leader.LAG] - 1) < 0.1
    assert (weights.abs() > 0.1).sum() == 1


QUICK = {"ensemble": mortorch.Ensemble(size=2), "trainer": mortorch.Trainer(max_epochs=1, progress=False)}
CENTRE = QUICK | {"intervals": mortorch.Intervals(noise=False)}
NAMES = ["A_female", "A_male", "B_female", "C_female", "D_female", "E_female"]
CHAIN = {"source": ["A_male", "B", "C", "D"], "target": ["B", "C", "D", "E"], "weight": [1.0, 2.0, 3.0, 4.0]}
SIZES = {"country": list("ABCDE"), "size": [1.0, 2.0, 3.0, 4.0, 5.0]}


def panel_data(names=NAMES, years=20):
    noise = torch.randn(len(names), 3, years, generator=stream(0, "panel"), dtype=torch.float64)
    exposure = torch.full_like(noise, 1e5)
    deaths = exposure * (-4 - 0.02 * torch.arange(years) + 0.05 * noise).exp()
    return mortorch.MortalityData.from_arrays(deaths, exposure, names, range(60, 63), range(2000, 2000 + years))


def ragged_data():
    """B starts late, C ends three years early, and D has a gap."""
    missing = torch.zeros(len(NAMES), 1, 20, dtype=torch.bool)
    missing[2, :, :8] = missing[3, :, 17:] = missing[4, :, 6] = True
    return panel_data().masked(missing)


def spawned(model, data):
    model.facts = model.study(data)
    return model.spawn([stream(member) for member in range(2)]).eval()


def batch_of(network, data):
    examples = network.examples(data)
    return mortorch.PanelBatch(*examples.inputs), examples.cells


class Filter(nn.Module):
    """Reads only a population's own window, and so serves `Neural` and `Panel` alike."""

    def __init__(self, layout):
        super().__init__()
        self.filter = nn.Linear(layout.window, layout.horizon)

    def forward(self, batch):
        return batch.log_rates[..., -1:] + self.filter(batch.log_rates - batch.log_rates[..., -1:])


class Spread(Filter):
    def forward(self, batch: mortorch.PanelBatch):
        return torch.distributions.Normal(super().forward(batch), 0.05)


class ByPopulation(Filter):
    def forward(self, batch):
        return super().forward(batch) + 0.01 * batch.population[..., None, None]


def test_a_panel_that_ignores_the_others_has_the_targets_and_forecasts_of_neural():
    data = ragged_data()
    panel, neural = (spawned(kind(Filter, 4, 2), data) for kind in (models.Panel, models.Neural))
    close(panel.project(data, 7, True), neural.project(data, 7, True), 1e-6)
    panel_cells, neural_cells = (network.examples(data).cells for network in (panel, neural))
    counted = [cells[(cells >= 0) & data.mask.flatten()[cells]].bincount() for cells in (panel_cells, neural_cells)]
    # D's window that ends just before its gap has a target only in the year after it, and Neural leaves it out.
    assert (counted[0] - counted[1]).nonzero().flatten().tolist() == [(4 * 3 + age) * 20 + 7 for age in range(3)]


def test_no_forecast_reads_a_year_after_its_window():
    data = ragged_data()
    network = spawned(models.Panel(NeighbourNetwork, 4, 2), data)
    deaths = data.deaths.clone().requires_grad_()
    projected = network.project(replace(data, deaths=deaths), 4, True)

    def years_read(population, step):
        gradient = torch.autograd.grad(projected[:, population, :, step].sum(), deaths, retain_graph=True)[0]
        return gradient[0].any(0).nonzero().flatten().tolist()

    assert years_read(3, 0) == years_read(3, 1) == [13, 14, 15, 16]
    assert years_read(3, 2) == [13, 14, 15, 16, 17, 18]  # the others' observed years, where there are some
    assert years_read(0, 0) == list(range(13, 20))  # the first three by way of C's forecast


def test_a_predictor_keeps_the_years_that_an_early_end_needs_and_its_tables(tmp_path):
    data = ragged_data()
    years = [(name, year) for row, name in enumerate(NAMES) for year in range(2000 + 8 * (row == 2), 2030)]
    covariates = pd.DataFrame(years, columns=["population", "year"]).assign(gdp=lambda table: table.year / 7)
    model = models.Panel(NeighbourNetwork, 4, 2, covariates, CHAIN, SIZES, populations_per_example=4)
    fitted = mortorch.fit(model, data, validation=2, **QUICK)
    forecast = fitted.forecast(5)
    close(forecast.rate, fitted.forecast(5, data=data).rate, 1e-9)
    close(forecast.rate, fitted.forecast(5, data=data.select(NAMES[::-1])).select(populations=NAMES).rate, 1e-9)
    assert (forecast.lower < forecast.upper)[..., -5:].all()
    assert forecast.sample(3).isfinite().all()
    assert fitted.summary["val_loss"] > 0
    assert not torch.equal(forecast.rate, fitted.forecast(5, covariates=covariates.assign(gdp=0)).rate)
    fitted.save(tmp_path / "panel.safetensors")
    assert torch.equal(mortorch.load(tmp_path / "panel.safetensors").forecast(5).upper, forecast.upper)


def test_an_absent_population_has_no_targets_links_or_later_covariates():
    data = ragged_data()
    covariates = {"year": list(range(2000, 2020)), "gdp": list(range(20))}
    network = spawned(models.Panel(NeighbourNetwork, 4, 1, covariates, CHAIN), data)
    batch, cells = batch_of(network, data)
    assert batch.present[:, 2].tolist() == [end >= 2011 for end in batch.years[:, 2, -1].tolist()]
    assert torch.equal((cells >= 0).view(*batch.present.shape, -1).any(-1), batch.present)
    assert all(values.isfinite().all() for values in batch)
    assert not batch.adjacency[~batch.present].any()
    assert not batch.adjacency.mT[~batch.present].any()
    assert (batch.covariates[0, 2] == network.layout.covariate_mean).all()


@pytest.mark.parametrize("kind", [NeighbourNetwork, TransformerModule])
def test_the_built_in_modules_ignore_absent_populations(kind):
    data = ragged_data()
    network = spawned(models.Panel(kind, 4), data)
    batch, _ = batch_of(network, data)
    other = batch._replace(log_rates=torch.where(batch.present[..., None, None], batch.log_rates, batch.log_rates**2))
    close(*(network.member(0)(given)[batch.present] for given in (batch, other)), 1e-6)


@pytest.mark.parametrize("most", [None, 4])
def test_the_graph_and_the_features_follow_the_populations(most):
    data = panel_data(NAMES[::-1])
    network = spawned(models.Panel(Filter, 4, graph=CHAIN, features=SIZES, populations_per_example=most), data)
    batch, cells = batch_of(network, data)
    matrix = torch.diag(torch.tensor([4.0, 3, 2, 1, 0]), 1)
    pairs = batch.present[:, :, None] & batch.present[:, None]
    assert torch.equal(
        batch.adjacency, (matrix + matrix.T)[batch.population[:, :, None], batch.population[:, None]] * pairs
    )
    assert torch.equal(batch.features[..., 0], torch.tensor([5.0, 4, 3, 2, 1, 1])[batch.population])
    assert sorted(cells[cells >= 0].tolist()) == torch.arange(data.mask.numel()).view(-1, 20)[:, 4:].flatten().tolist()
    windows = data.log_rates[batch.population, :, batch.years[..., -1] - 2000]
    close(batch.log_rates[..., -1][batch.present], windows[batch.present], 1e-6)


def test_a_large_panel_is_sampled_along_its_graph_by_a_seed():
    names = [f"R{number}" for number in range(3000)]
    data, chain = panel_data(names, years=4), {"source": names[:-1], "target": names[1:]}
    first, second = (
        spawned(models.Panel(NeighbourNetwork, 2, graph=chain, populations_per_example=50, sampling_seed=seed), data)
        for seed in range(2)
    )
    batch, _ = batch_of(first, data)
    assert batch.log_rates.shape == (2 * 60, 50, 3, 2)
    assert batch.edge_weights.sum() > 0.8 * 2 * 2 * 3000  # random groups would keep one link in 60
    assert torch.equal(batch.population, batch_of(first, data)[0].population)
    assert not torch.equal(batch.population, batch_of(second, data)[0].population)
    assert Footprint.of(lambda: first.project(data, 2, True)).largest < 3000**2 / 10


def test_new_populations_are_refused_only_if_the_module_tells_them_apart():
    data = panel_data()
    known = data.select(NAMES[:4])
    assert spawned(models.Panel(NeighbourNetwork, 4, features=SIZES), known).project(data, 2, True).shape == (
        2,
        6,
        3,
        2,
    )
    with pytest.raises(MortorchError, match=r"reads batch\.population.* not on D_female"):
        spawned(models.Panel(ByPopulation, 4), known).project(data, 2, True)
    with pytest.warns(MortorchWarning, match="names D.*E, which match no population"):
        models.Panel(Filter, 4, graph=CHAIN).study(known)


def test_a_head_gives_the_intervals():
    forecast = mortorch.fit(models.Panel(Spread, 4, 2), ragged_data(), **QUICK).forecast(2)
    close((forecast.upper / forecast.rate).log()[0, :, -2:], 1.96 * 0.05, 1e-3)


def test_a_plain_module_trains_on_the_examples_of_a_fit():
    data, model = ragged_data(), models.Panel(NeighbourNetwork, 4, 2, graph=CHAIN, populations_per_example=4)
    module = mortorch.to_module(model, data, validation=2, intervals=mortorch.Intervals(noise=False))
    optimiser, whole = torch.optim.Adam(module.parameters(), 0.01), module.datamodule.training[:]
    before = module.loss(whole).item()
    for pair in module.train_dataloader():
        optimiser.zero_grad()
        module.loss(pair).backward()
        optimiser.step()
    assert module.loss(whole) < before
    batch, targets = next(iter(module.val_dataloader()))
    assert module(batch).shape == targets.weight.shape
    assert set(batch.future_years[targets.weight.any(2)].tolist()) == {2018, 2019}
    assert mortorch.to_predictor(module).forecast(3).rate.isfinite().all()


def test_a_class_is_wrapped_by_its_annotations():
    assert [type(wrapper_of(kind)) for kind in (Filter, Spread, NeighbourNetwork)] == [
        models.Neural,
        *[models.Panel] * 2,
    ]


@pytest.mark.slow
def test_calibration_and_backtests():
    data, model = panel_data(years=40), models.Panel(NeighbourNetwork, 4, 2, graph=CHAIN)
    entries = {"panel": model, "calibrated": models.Calibrated(model)}
    board = mortorch.compare(entries, data, origins=[2035, 2037], horizon=2, **QUICK)
    assert not board.failures
    close(board.loc["panel", "mae"], board.loc["calibrated", "mae"], 1e-9)
    assert board.loc["panel", "mpiw"] != board.loc["calibrated", "mpiw"]
    assert len(mortorch.evaluation.cross_validate(model, data, folds=2, **CENTRE))


@pytest.mark.slow
def test_the_command_sweeps_over_files_that_its_checkpoint_no_longer_needs(command, tmp_path):
    (tmp_path / "graph.csv").write_text("source,target\nsimulated_A,simulated_B\n")
    (tmp_path / "features.csv").write_text("country,size\nsimulated_A,1\nsimulated_B,2\nsimulated_C,4\nsimulated_D,3\n")
    settings = (
        "-m model=panel model.graph=graph.csv model.features=features.csv model.populations_per_example=3,8 "
        "data.ages=[60,64] ensemble.size=2 trainer.max_epochs=1 report=false output_dir=out"
    )
    command(settings.split())
    (tmp_path / "graph.csv").unlink()
    (tmp_path / "features.csv").unlink()
    first, second = (mortorch.load(file.parent) for file in sorted(tmp_path.glob("out/**/forecast.csv")))
    assert first.network.layout.features == ("size",)
    assert len(first.network.graph.edges) == 2
    assert not torch.equal(first.forecast(2).rate, second.forecast(2).rate)


@pytest.mark.slow
def test_an_interrupted_fit_resumes(tmp_path):
    class Stop(lightning.Callback):
        epochs, armed = [], True

        def on_train_epoch_start(self, trainer, module):
            Stop.epochs.append(trainer.current_epoch)
            if Stop.armed and trainer.current_epoch == 2:
                raise RuntimeError("stopped")

    def fit(folder):
        trainer = mortorch.Trainer(max_epochs=4, resume_dir=folder, save_every=0, callbacks=[Stop()], progress=False)
        model = models.Panel(NeighbourNetwork, 4, graph=CHAIN, populations_per_example=4)
        return mortorch.fit(model, ragged_data(), **CENTRE | {"trainer": trainer}).forecast(2).rate

    with pytest.raises(RuntimeError, match="stopped"):
        fit(tmp_path / "broken")
    Stop.epochs, Stop.armed = [], False
    resumed = fit(tmp_path / "broken")
    assert Stop.epochs == [2, 3]
    assert torch.equal(resumed, fit(tmp_path / "whole"))
