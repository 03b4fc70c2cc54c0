"""Parametric modules, with Lee-Carter by Newton's method as the independent reference."""

import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from torch import nn

import mortorch
from mortorch import MortorchError, MortorchWarning, actuarial, models
from tests.helpers import close

QUIET = {"progress": False}


class PlainLeeCarter(nn.Module):
    """With a cold start, at which the age effect has no gradient."""

    def __init__(self, surface):
        super().__init__()
        populations, ages, years = surface.grid.shape
        self.level = nn.Parameter(surface.log_rates.mean(-1, True))
        self.age_effect = nn.Parameter((1 + 0.1 * torch.rand(populations, ages, 1)) / ages)
        self.index = nn.Parameter(torch.zeros(populations, 1, years))

    def indices(self, surface):
        return self.index

    def forward(self, indices):
        return self.level + self.age_effect * indices


class CommonCurves(nn.Module):
    """Two indices for all populations, and a decoder that is not linear."""

    sharing = "common"

    def __init__(self, surface):
        super().__init__()
        populations, ages, years = surface.grid.shape
        self.level = nn.Parameter(surface.log_rates.mean(-1, True))
        self.index = nn.Parameter(torch.linspace(1, -1, years).repeat(1, 2, 1))
        self.decoder = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, populations * ages))

    def indices(self, surface):
        return self.index

    def forward(self, indices):
        return self.level + self.decoder(indices[0].T).T.unflatten(0, self.level.shape[:2])


def fit(model, data, **options):
    return mortorch.fit(model, data, **{"trainer": QUIET} | options)


@pytest.fixture(scope="module")
def ragged(small):
    hidden = torch.zeros_like(small.mask)
    hidden[0, :, :4] = hidden[1, :, -2:] = hidden[2, 3, 7] = hidden[3, :, 9] = True
    return small.masked(hidden)


@pytest.fixture(scope="module")
def plain(ragged):
    return fit(models.Parametric(PlainLeeCarter), ragged)


@pytest.fixture(scope="module")
def reference(ragged):
    return fit("lc", ragged)


def test_a_hand_written_lee_carter_has_the_forecast_and_bounds_of_lc(plain, reference, ragged):
    assert plain.summary["converged"]
    assert plain.summary["log_likelihood"] == pytest.approx(reference.summary["log_likelihood"], abs=0.01)
    ours, theirs = (fitted.forecast(5, intervals=mortorch.Intervals(paths=20_000)) for fitted in (plain, reference))
    close(ours.rate.log()[ours.projected], theirs.rate.log()[ours.projected], 1e-4)
    width = (theirs.upper / theirs.lower).log()
    for bound in ("lower", "upper"):
        close(((getattr(ours, bound) / getattr(theirs, bound)).log() / width)[ours.projected], 0, 0.03)
    (log_rates, known), (expected, expected_known) = plain.in_sample(ragged), reference.in_sample(ragged)
    assert known.equal(expected_known)
    close(log_rates[known], expected[known], 1e-4)


@pytest.mark.parametrize("kind", ["semiparametric", "residual"])
def test_the_bootstrap_is_as_wide_as_that_of_lc(kind, plain, reference):
    intervals = mortorch.Intervals(process=False, drift=False, bootstrap=kind, replicates=30, paths=30)
    ours, theirs = (fitted.forecast(5, intervals=intervals) for fitted in (plain, reference))
    close(((ours.upper / ours.lower).log() / (theirs.upper / theirs.lower).log())[..., -1], 1, 0.03)


def test_the_jump_off_and_other_dynamics_act_as_in_lc(ragged):
    ours, theirs = (
        fit(model, ragged, jump_off="observed", dynamics="rwd_correlated").forecast(3)
        for model in (models.NeuralLeeCarter(hidden=[]), "lc")
    )
    close(ours.rate.log()[ours.projected], theirs.rate.log()[ours.projected], 1e-4)


def test_gradients_in_the_deaths_are_those_of_lc(plain, reference, ragged):
    annuity = actuarial.Annuity(age=65, term=5, interest=0.02)
    expected = actuarial.sensitivity(reference, annuity, 5).deaths * ragged.deaths
    for fitted in (plain, fit(models.NeuralLeeCarter(hidden=[]), ragged)):
        found = actuarial.sensitivity(fitted, annuity, 5)
        close(found.deaths * ragged.deaths / expected.abs().max(), expected / expected.abs().max(), 5e-3)
        assert all(gradient.any() for gradient in found.parameters.values())


@pytest.mark.parametrize("constraints", ["sum", "first", "unit_norm"])
def test_neural_lc_without_hidden_layers_is_lc(constraints, ragged):
    ours, theirs = (fit(model, ragged, constraints=constraints) for model in (models.NeuralLeeCarter([]), "lc"))
    assert ours.summary["log_likelihood"] == pytest.approx(theirs.summary["log_likelihood"], abs=0.01)
    assert ours.tables()["period_index"].value.tolist() == pytest.approx(
        theirs.tables()["period_index"].value.tolist(), abs=1e-3
    )


def test_neural_lc_reaches_the_likelihood_of_lc_on_real_data(real_data):
    data = mortorch.read(real_data / "hmd", ["GBRTENW", "SWE"]).select(ages=(55, 89), years=(1961, 2011))
    model = models.NeuralLeeCarter(hidden=[])
    assert fit(model, data.select(["GBRTENW_male"])).summary["log_likelihood"] == pytest.approx(-15_234.737, abs=0.01)
    assert fit(model, data).summary["log_likelihood"] == pytest.approx(fit("lc", data).summary["log_likelihood"], abs=1)


def test_members_have_their_own_indices_and_share_the_paths(small):
    with pytest.warns(MortorchWarning, match="CommonCurves did not converge in 1 epoch"):
        fitted = fit(models.Parametric(CommonCurves), small, ensemble={"size": 2}, trainer=QUIET | {"max_epochs": 1})
    table = fitted.tables()["period_index_2"]
    assert table.groupby("member").value.first().nunique() == 2
    assert set(table.group) == {"all"}
    still = mortorch.Intervals(process=False, drift=False)
    centres = torch.stack([member.forecast(3).rate for member in fitted.parts])
    forecast = fitted.forecast(3, intervals=still)
    close(forecast.rate.log(), centres.log().mean(0))
    nearest = (forecast.sample(20)[:, None] / centres).log().abs().flatten(2).amax(2).min(1)
    close(nearest.values, 0)
    assert set(nearest.indices.tolist()) == {0, 1}


def test_a_loop_of_ones_own_reaches_the_same_forecast(small):
    module = mortorch.to_module(models.NeuralLeeCarter(hidden=[]), small)
    optimizer = torch.optim.LBFGS(module.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := module.loss()).backward()
        return loss

    optimizer.step(closure)
    fitted = mortorch.to_predictor(module)
    assert fitted.summary["converged"]
    close(fitted.forecast(3).rate.log(), fit("lc", small).forecast(3).rate.log(), 1e-4)
    close(mortorch.to_module(fitted, small)(), fitted.log_rates)


def test_the_predictor_follows_its_module(plain):
    fitted = replace(plain)
    with torch.no_grad():
        fitted.module.level += 0.1
    close(fitted.forecast(2).rate.log(), plain.forecast(2).rate.log() + 0.1)
    assert not fitted.summary["converged"]


def test_constraints_that_a_module_lacks_are_named(small):
    with pytest.warns(MortorchWarning, match="constraints.period has no effect.*has no method constrain"):
        fit(models.Parametric(PlainLeeCarter), small, constraints="first", trainer=QUIET | {"max_epochs": 1})


class FlatIndices(PlainLeeCarter):
    def indices(self, surface):
        return self.index[:, 0]


class ReadsEarlierYears(PlainLeeCarter):
    def forward(self, indices):
        return super().forward((indices + 1).cumsum(-1))


class MovesItsRates(PlainLeeCarter):
    def constrain(self, surface, constraints):
        self.level += 1


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Identity, "needs a method indices"),
        (FlatIndices, r"must return \[group, index, year\]"),
        (ReadsEarlierYears, "from that year's indices alone"),
        (MovesItsRates, "must keep the log rates"),
    ],
)
def test_a_module_that_breaks_the_protocol_is_refused(module, message, small):
    with pytest.raises(MortorchError, match=message):
        fit(models.Parametric(module), small)


@pytest.mark.slow
def test_a_checkpoint_forecasts_the_same_in_a_new_process(small, tmp_path):
    fitted = fit("neural_lc", small, ensemble={"size": 2}, trainer=QUIET | {"max_epochs": 1})
    fitted.save(tmp_path / "saved.safetensors")
    script = (
        "import sys, torch, mortorch; torch.save(mortorch.load('saved.safetensors').forecast(3).sample(5), 'paths.pt');"
        "assert 'lightning' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    close(torch.load(tmp_path / "paths.pt"), fitted.forecast(3).sample(5))


@pytest.mark.slow
def test_a_users_module_keeps_the_contract_and_can_be_calibrated(small):
    model = models.Parametric(PlainLeeCarter)
    table = mortorch.check_model(model, checks=["forecast", "seed", "save_and_load", "paths", "holdings"])
    assert table["passed"].all(), table.to_string()
    ours, theirs = (fit(models.Calibrated(inner), small).forecast(3) for inner in (model, "lc"))
    close((ours.upper / ours.lower).log().mean() / (theirs.upper / theirs.lower).log().mean(), 1, 0.05)
