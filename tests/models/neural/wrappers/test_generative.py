"""Modules that add a loss term, or return deaths or sampled paths."""

import math
import warnings
from dataclasses import replace

import pytest
import scoringrules
import torch
from scipy import stats
from torch import nn

import mortorch
from mortorch import Deaths, Ensemble, Intervals, MortorchError, MortorchWarning, Paths, Trainer, WithLoss
from mortorch.data.observations import Observations
from mortorch.models import Neural, Panel
from mortorch.models.neural.wrappers.heads import head_of
from mortorch.training.neural import paths as path_sampling
from tests.helpers import close, randn

pytestmark = pytest.mark.filterwarnings("ignore::mortorch.MortorchWarning")
LOG_RATE, DISPERSION, EXPOSURE, STEP = -4.0, 50.0, 3000.0, 0.05
DATA = mortorch.simulate().select(ages=(60, 64), years=(1990, 2009))
DATA = DATA.select(countries=DATA.grid.countries[:1])


def fit(module, data=DATA, epochs=1, members=2, settings=None, wrapper=Neural, **options):
    trainer = Trainer(max_epochs=epochs, progress=False, learning_rate=options.pop("learning_rate", None))
    options = {"intervals": Intervals(paths=400), "trainer": trainer, "ensemble": Ensemble(size=members)} | options
    return mortorch.fit(wrapper(module, **{"window": 2, "horizon": 2} | (settings or {})), data, **options)


def overdispersed(years, seed):
    """Poisson counts at gamma rates. Counting adds about as much variance as the rates have."""
    data = mortorch.simulate().select(ages=(60, 79), years=(2010 - years, 2009))
    share = DISPERSION / (DISPERSION + EXPOSURE * math.exp(LOG_RATE))
    deaths = torch.from_numpy(stats.nbinom(DISPERSION, share).rvs(data.grid.shape, random_state=seed)).double()
    return replace(data, deaths=deaths, exposure=torch.full_like(deaths, EXPOSURE))


class Level(nn.Module):
    """One rate for all cells, with a spread in one of several forms."""

    def __init__(self, layout, form="deaths"):
        super().__init__()
        self.form, self.horizon = form, layout.horizon
        self.level, self.log_scale = nn.Parameter(torch.tensor(LOG_RATE + 0.1)), nn.Parameter(torch.tensor(-1.5))

    def forward(self, batch):
        level = self.level.expand(*batch.log_rates.shape[:-1], self.horizon)
        if self.form in ("crps", "energy"):
            noise = torch.randn(*level.shape, 4, device=level.device)
            return Paths(level[..., None] + self.log_scale.exp() * noise, self.form)
        return Deaths(level, (-2 * self.log_scale).exp() if self.form == "deaths" else None)


class Walk(nn.Module):
    """A random walk whose steps all cells of an example share. It draws one path, and has a loss of its own."""

    def __init__(self, layout):
        super().__init__()
        self.horizon, self.drift = layout.horizon, nn.Parameter(0.01 * torch.randn(()))

    def forward(self, batch):
        last = batch.log_rates[..., -1:]
        shocks = torch.randn(len(last), *[1] * (last.dim() - 2), self.horizon, device=last.device)
        return Paths((last + (self.drift + STEP * shocks).cumsum(-1))[..., None])

    def training_loss(self, batch, targets):
        return (targets.log_rate - batch.log_rates[..., -1:] - self.drift) ** 2


class Penalised(nn.Module):
    def __init__(self, layout, weight=0.0, term_shape=()):
        super().__init__()
        self.horizon, self.weight, self.term_shape = layout.horizon, weight, term_shape
        self.drift, self.unused = nn.Parameter(torch.zeros(())), nn.Parameter(torch.ones(()))

    def forward(self, batch):
        log_rates = batch.log_rates[..., -1:] + self.drift.expand(self.horizon)
        return WithLoss(log_rates, (self.weight * self.unused**2).expand(self.term_shape))


class Reconstructing(Walk):
    def __init__(self, layout):
        super().__init__(layout)
        self.shift = nn.Parameter(torch.tensor(0.1))

    def training_loss(self, batch, targets):
        return WithLoss(Deaths(targets.log_rate + self.drift + self.shift), self.drift.expand(len(batch.mask)) ** 2)


@pytest.fixture(scope="module")
def walk():
    return fit(Walk)


def observations(log_rate, exposure=1.0):
    return Observations(log_rate.exp() * exposure, torch.full_like(log_rate, exposure), log_rate, log_rate * 0 + 1)


def test_sample_scores_agree_with_scoringrules():
    draws, observed, rates_only = randn(3, 4, 2, 6), randn(3, 4, 2, seed=1), torch.tensor([False])
    crps, energy = (
        head_of(Paths(draws, score), 4, 2, has_exposure=rates_only).cell_losses(observations(observed))
        for score in ("crps", "energy")
    )
    close(crps, scoringrules.crps_ensemble(observed.numpy(), draws.numpy(), estimator="fair", backend="numpy"), 1e-7)
    vectors = observed.flatten(1).numpy(), draws.flatten(1, 2).mT.numpy()
    close(energy[:, 0, 0] * math.sqrt(8), scoringrules.es_ensemble(*vectors, estimator="fair", backend="numpy"), 1e-7)


def test_the_crps_of_equal_draws_is_that_of_the_counting_noise():
    head = head_of(Paths(torch.zeros(1, 1, 1, 3).double()), 1, 1)
    found = head.cell_losses(observations(torch.full((1, 1, 1), 0.02).double(), 1e4))
    close(found, scoringrules.crps_normal(0.02, 0.0, 0.01, backend="numpy"), 1e-5)


def test_deaths_have_the_likelihood_and_the_quantiles_of_scipy():
    log_rate, size = torch.full((1, 2, 1), -3.0).double(), torch.tensor([[4.0], [900.0]]).double().requires_grad_()
    observed, mean = observations((torch.tensor([[[7], [2]]]).double() / 100).log(), 100.0), 100 * math.exp(-3)
    head, sizes = head_of(Deaths(log_rate, size), 2, 1), size.detach().numpy()[:, 0]
    close(head.cell_losses(observed).detach().flatten(), -stats.nbinom.logpmf([7, 2], sizes, sizes / (sizes + mean)))
    close(head_of(Deaths(log_rate), 2, 1).cell_losses(observed).flatten(), -stats.poisson.logpmf([7, 2], mean))
    uncounted = head_of(Deaths(log_rate, size), 2, 1, has_exposure=torch.tensor([False])).cell_losses(observed)
    density = stats.loggamma.logpdf(observed.log_rate.flatten(), sizes, -3 - size.detach().log().flatten())
    close(uncounted.detach().flatten(), -density)

    def upper(shape):
        return torch.tensor(stats.gamma.ppf(stats.norm.cdf(2), shape, scale=math.exp(-3) / shape)).log()

    close(head.quantiles([2.0]).detach().flatten(), upper(sizes), 1e-5)
    slope = torch.autograd.grad(head.quantiles([2.0]).sum(), size)[0].flatten()
    close(slope, (upper(sizes + 1e-3) - upper(sizes - 1e-3)) / 2e-3, 1e-5)


@pytest.mark.parametrize(
    "form", ["deaths", *(pytest.param(score, marks=pytest.mark.slow) for score in ("crps", "energy"))]
)
def test_the_spread_of_underlying_rates_is_recovered_and_counting_noise_is_added_once(form):
    settings = {"form": form, "horizon": 1}
    options = {"learning_rate": 0.1, "intervals": Intervals(level=0.8, paths=1000)}
    forecast = fit(Level, overdispersed(30, 0), 25, 1, settings, **options).forecast(1)
    assert forecast.sample(500).log().std().item() == pytest.approx(DISPERSION**-0.5, rel=0.12)
    later = overdispersed(30, 1).log_rates.exp()
    covered = ((later >= forecast.lower) & (later <= forecast.upper)).double().mean()
    assert covered.item() == pytest.approx(0.8, abs=0.04)


def test_poisson_deaths_train_like_the_poisson_loss_also_where_they_are_fractional():
    data = replace(DATA, deaths=DATA.deaths + 0.3)
    fitted = fit(Level, data, 3, settings={"form": "poisson"})
    plain = fit(PlainLevel, data, 3, settings={"form": "poisson"}, loss="poisson")
    close(fitted.forecast(3).upper, plain.forecast(3).upper, 1e-5)


class PlainLevel(Level):
    def forward(self, batch):
        return super().forward(batch).log_rates


def test_a_term_is_added_to_the_mean_loss_in_training_in_validation_and_in_a_module():
    plain, penalised = (
        fit(Penalised, settings={"weight": weight}, validation=3, intervals=Intervals(noise=False)) for weight in (0, 2)
    )
    unused = torch.stack([penalised.member(index).unused.detach() for index in range(2)])
    assert (unused < 1).all()
    close(2 * (unused**2).mean(), penalised.summary["val_loss"] - plain.summary["val_loss"], 1e-5)
    close(plain.forecast(3).rate, penalised.forecast(3).rate)
    modules = [mortorch.to_module(Neural(Penalised, weight=weight), DATA) for weight in (0, 2)]
    pair = next(iter(modules[0].train_dataloader()))
    close((modules[1].loss(pair) - modules[0].loss(pair)).detach(), 2.0, 1e-5)


@pytest.mark.parametrize("module", [Walk, Reconstructing])
def test_members_with_a_training_loss_learn_alone(module):
    together, alone = fit(module), fit(module, ensemble=Ensemble(size=1, first_member=1))
    untrained = mortorch.to_module(Neural(module), DATA, ensemble=Ensemble(first_member=1)).model
    close(together.member(1).drift.detach(), alone.member(0).drift.detach(), 1e-7)
    assert together.member(1).drift != untrained.drift


def test_paths_keep_their_dependence_and_continue_their_own_draws(walk):
    forecast = walk.forecast(7)
    changes = forecast.sample(3000, seed=1).log() - DATA.log_rates[..., -1:]
    close(changes[:, :, 0], changes[:, :, -1], 1e-5)
    lead = torch.arange(1, 8).double()
    close(changes[:, 0, 0].T.cov() / STEP**2, torch.minimum(lead, lead[:, None]), 0.7)
    assert torch.corrcoef(changes[:, :, 0, -1].T)[0, 1].abs() < 0.06
    assert forecast.independence


def test_the_paths_of_a_panel_keep_their_dependence_over_populations():
    forecast = fit(Walk, wrapper=Panel).forecast(5)
    changes = forecast.sample(1000).log() - DATA.log_rates[..., -1:]
    close(changes[:, 0], changes[:, 1], 1e-5)
    assert changes[:, 0, 0, -1].std().item() == pytest.approx(STEP * math.sqrt(5), rel=0.1)
    assert forecast.independence is None


@pytest.mark.parametrize(
    ("module", "settings"), [(Level, {}), (Level, {"form": "energy"}), (Penalised, {}), (Reconstructing, {})]
)
def test_a_panel_takes_every_output_and_reloads(module, settings, tmp_path):
    fitted = fit(module, settings=settings, wrapper=Panel, intervals=Intervals(paths=50, noise=False))
    fitted.save(tmp_path / "panel.safetensors")
    before, after = fitted.forecast(3), mortorch.load(tmp_path / "panel.safetensors").forecast(3)
    assert torch.equal(before.upper, after.upper)
    assert torch.equal(before.sample(5), after.sample(5))


def test_random_draws_are_not_taken_for_a_mixing_of_examples():
    with warnings.catch_warnings(action="error", category=MortorchWarning):
        fit(Level, settings={"form": "crps"})


def test_the_centre_and_the_bounds_are_those_of_the_paths_and_the_seed_decides(walk):
    forecast = walk.forecast(5, seed=3).for_underlying()
    expected = forecast.sample(400, seed=3).log().quantile(torch.tensor([0.025, 0.5, 0.975]).double(), 0)
    close(torch.stack([forecast.lower, forecast.rate, forecast.upper]).log(), expected, 1e-6)
    torch.manual_seed(1)
    assert torch.equal(forecast.sample(7, 1), walk.forecast(5).sample(7, 1))
    assert not torch.equal(forecast.sample(7, 1), forecast.sample(7, 2))


def test_paths_mix_the_members_in_passes_and_spans_of_bounded_size(monkeypatch):
    fitted = fit(Walk)
    with torch.no_grad():
        next(fitted.module.parameters()).copy_(torch.tensor([-0.4, 0.4]))
    monkeypatch.setattr(path_sampling, "_CELLS_PER_PASS", 5000)
    forecast = fitted.forecast(3, intervals=Intervals(paths=10))
    paths = forecast.sample(201)
    assert len(paths[:, 0, 0, 0].unique()) == 201
    assert int((paths[:, 0, 0, 0].log() > DATA.log_rates[0, 0, -1]).sum()) in (100, 101)
    monkeypatch.setattr(path_sampling, "_MOST_CELLS_HELD", 4100)
    with torch.no_grad():
        next(fitted.module.parameters()).zero_()
    assert torch.equal(forecast.sample(201), paths)


def test_gradients_pass_through_the_recursion_of_paths(walk):
    forecast, drift = walk.forecast(5, differentiable=True), next(walk.module.parameters())
    for value in (forecast.rate[0, 0, -1].log(), forecast.sample(6)[:, 0, 0, -1].log().mean()):
        close(torch.autograd.grad(value, drift, retain_graph=True)[0].sum(), 5.0, 1e-4)


def test_the_bounds_of_deaths_have_the_gradient_of_finite_differences():
    fitted = fit(Level, members=1)
    log_scale = list(fitted.module.parameters())[1]

    def bound():
        return fitted.forecast(3, differentiable=True).for_underlying().upper[0, 0, -1].log()

    slope, before = torch.autograd.grad(bound(), log_scale)[0], bound().item()
    log_scale.data += 0.01
    assert slope.item() == pytest.approx((bound().item() - before) / 0.01, rel=0.02)


def test_ensembles_of_paths_merge_and_are_tuned_further(walk):
    merged = mortorch.merge([fit(Walk, ensemble=Ensemble(size=1, first_member=number)) for number in range(2)])
    close(merged.forecast(3).sample(9), walk.forecast(3).sample(9), 1e-6)
    tuned = mortorch.fit(walk, DATA, trainer=Trainer(max_epochs=1, progress=False))
    assert not torch.equal(tuned.forecast(3).sample(9), walk.forecast(3).sample(9))


def test_training_loss_gets_no_cell_that_is_held_out():
    seen = []

    class Watching(Walk):
        def training_loss(self, batch, targets):
            if self.training:
                seen.append(targets.log_rate.max())
            return super().training_loss(batch, targets)

    shocked = replace(DATA, deaths=torch.cat([DATA.deaths[..., :-3], DATA.exposure[..., -3:]], -1))
    module = mortorch.to_module(Neural(Watching, 2, 2), shocked, validation=3)
    for pair in module.train_dataloader():
        module.loss(pair)
    assert max(seen) < -2


@pytest.mark.parametrize(("module", "loss"), [(Level, "mse"), (Level, nn.HuberLoss()), (Walk, "poisson")])
def test_a_loss_that_cannot_train_the_output_gives_one_warning(module, loss):
    with pytest.warns(MortorchWarning, match="loss has no effect on Neural") as caught:
        fitted = fit(module, loss=loss)
    assert len(caught) == 1
    assert torch.equal(fitted.losses, fit(module).losses)
    with pytest.warns(MortorchWarning, match="loss has no effect on Neural"):
        plain = mortorch.to_module(Neural(module), DATA, loss=loss)
    assert plain.loss(next(iter(plain.train_dataloader()))).isfinite()
    assert mortorch.to_predictor(plain).forecast(2, intervals=Intervals(paths=20)).upper.isfinite().all()


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (Paths(torch.zeros(4, 3, 2)), r"horizon, sample\] = \[any, 3, 2, any\], not \[4, 3, 2\]"),
        (Paths(torch.zeros(4, 3, 2, 5), "mae"), '"crps" or "energy"'),
        (Deaths(torch.zeros(4, 3, 2), torch.ones(3)), r"broadcast to its log rates, \[4, 3, 2\], but is \[3\]"),
        (Deaths(torch.zeros(4, 3, 2, dtype=torch.long)), "tensor of real numbers"),
        (torch.distributions.NegativeBinomial(torch.ones(4, 3, 2), 0.5), "use mortorch.Deaths"),
    ],
)
def test_wrong_outputs_are_explained(output, message):
    with pytest.raises(MortorchError, match=message):
        head_of(output, 3, 2)


def test_a_term_of_a_wrong_shape_is_explained():
    with pytest.raises(MortorchError, match=r"Penalised: the term of WithLoss .* not \[7\]"):
        fit(Penalised, settings={"term_shape": (7,)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "checks"),
    [
        (Neural(Reconstructing, window=3, horizon=2), None),
        (Neural(Level, window=3, horizon=2), ["save_and_load", "test_years", "paths", "data_needs"]),
        (Panel(Walk, window=3, horizon=2), ["batch", "population_order", "missing_cells", "paths"]),
    ],
    ids=["paths", "deaths", "panel"],
)
def test_the_rules_of_all_models_hold(model, checks):
    verdicts = mortorch.check_model(model, checks=checks)
    assert verdicts["passed"].all(), verdicts.to_string()


@pytest.mark.slow
@pytest.mark.parametrize("module", [Level, Walk])
def test_calibration_keeps_paths_and_bounds_together(module):
    data, model = mortorch.simulate().select(ages=(60, 64)), mortorch.models.Calibrated(Neural(module, 2, 2))
    options = {"trainer": Trainer(max_epochs=1, progress=False), "ensemble": Ensemble(size=2)}
    forecast = mortorch.fit(model, data, intervals=Intervals(paths=500), **options).forecast(3).for_underlying()
    assert (forecast.sample(1000, 1) < forecast.upper).double().mean().item() == pytest.approx(0.975, abs=0.015)


@pytest.mark.slow
def test_a_sweep_of_backtests_runs_modules_of_deaths_and_of_paths(command):
    words = f"-m model=neural model.module.path={__name__}.Level +model.form=deaths,crps data.ages=[60,64] report=false"
    quick = "trainer.max_epochs=1 ensemble.size=2 intervals.paths=50 data.origins=[1999,2004] horizon=5"
    printed = command([*words.split(), *quick.split()]).out
    assert "form=deaths" in printed
    assert "form=crps" in printed
