"""Gradients of networks in the deaths against finite differences, and attributions against Captum and by hand."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from torch import nn

import mortorch
from mortorch import MortorchError, MortorchWarning, actuarial, models
from mortorch.models.neural import recursive
from mortorch.models.neural.wrappers.custom import LinearFilter
from mortorch.procedures import average
from mortorch.procedures.search import silently
from tests.models.neural.wrappers import leader

pytestmark = pytest.mark.filterwarnings("ignore::mortorch.MortorchWarning")

DATA = mortorch.simulate().select(countries=["simulated_A", "simulated_B"], ages=(60, 74), years=(1992, 2009))
ANNUITY = actuarial.Annuity(age=65, term=4)


class OtherSex(nn.Module):
    """Next year is the last one, plus twice the other sex's change from four to three years back."""

    def __init__(self, layout):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(1))

    def forward(self, batch):
        other = batch.other_log_rates
        return batch.log_rates[..., -1] + 2 * (other[..., -4] - other[..., -5]) + self.shift


class Drawing(OtherSex):
    def forward(self, batch):
        centre = super().forward(batch)[..., None, None]
        return mortorch.Paths(centre + 0.05 * torch.randn(*centre.shape[:-1], 4))


class Stairs(OtherSex):
    def forward(self, batch):
        return (batch.log_rates[..., -1] * 50).round() / 50 + self.shift


MODELS = {
    "cnn": models.CNN,
    "lstm": lambda: models.LSTM(activation="tanh", window=5),
    "lcconv": models.LCConv,
    "localglmnet": lambda: "localglmnet",
    "transformer": lambda: "transformer",
    "anchored": lambda: models.Anchored(channels=4, horizon=3),
    "custom": lambda: models.Custom(LinearFilter),
    "neural": lambda: models.Neural(OtherSex, window=6),
    "paths": lambda: models.Neural(Drawing, window=6),
    "stairs": lambda: models.Neural(Stairs, window=6),
    "ffnn": models.FFNN,
}


@cache
def fit_of(name):
    if name.startswith("auto"):
        return mortorch.load(name)
    if name == "average":
        return average([fit_of("neural"), fit_of("custom")])
    if name == "calibrated":
        return mortorch.procedures.calibrated.FittedCalibration(
            DATA.grid, fit_of("custom").options, {}, fit_of("custom"), [torch.linspace(0, 2, 50)]
        )
    with silently():
        return mortorch.fit(
            MODELS[name](),
            DATA,
            ensemble=mortorch.Ensemble(size=3 if name == "custom" else 2),
            trainer=mortorch.Trainer(max_epochs=1),
            intervals=mortorch.Intervals(noise=False, paths=100),
        )


def annuities(fitted, data):
    return actuarial.value(ANNUITY, fitted.forecast(4, data)).sum().item()


NETWORKS = [
    "cnn",
    "lstm",
    "lcconv",
    "localglmnet",
    "transformer",
    "anchored",
    "custom",
    "neural",
    "paths",
    "average",
    "calibrated",
    "auto_2019",
    "auto_v2_2019",
]


@pytest.mark.parametrize("name", NETWORKS)
def test_gradients_in_the_deaths_agree_with_finite_differences(name):
    fitted = fit_of(name)
    gradient = actuarial.sensitivity(fitted, ANNUITY, 4, DATA).deaths
    # Along the gradient's signs no cell's error can hide behind another's.
    for cells in (DATA.mask, torch.rand(DATA.grid.shape, generator=torch.Generator().manual_seed(0)) < 0.5):
        step = 5e-4 * DATA.deaths * gradient.sign().where(gradient != 0, 1) * cells
        above, below = (annuities(fitted, replace(DATA, deaths=DATA.deaths + move)) for move in (step, -step))
        assert (gradient * step).sum().item() == pytest.approx((above - below) / 2, rel=0.02)
    if not name.startswith("auto"):
        held = actuarial.sensitivity(fitted, ANNUITY, 4)
        torch.testing.assert_close(held.deaths, gradient[..., -len(held.data.years) :])


@pytest.mark.parametrize("data", [None, DATA], ids=["held", "given"])
def test_an_average_follows_the_deaths_through_a_fit_and_through_a_network(data):
    def log_rates(forecast):
        return forecast.rate.log()

    parts = [fit_of("custom"), mortorch.fit("lc", DATA)]
    network, factors = (actuarial.sensitivity(part, log_rates, 3, DATA).deaths for part in parts)
    found = actuarial.sensitivity(average(parts), log_rates, 3, data)
    torch.testing.assert_close(found.deaths, (network + factors) / 2, rtol=1e-4, atol=1e-7)


def test_a_large_forecast_recomputes_its_layers_and_has_the_same_gradient(monkeypatch):
    kept = actuarial.sensitivity(fit_of("cnn"), ANNUITY, 4).deaths
    monkeypatch.setattr(recursive, "_MEMBER_WINDOWS_PER_PASS", 2)
    monkeypatch.setattr(models.CNN, "countries_per_pass", 1)
    torch.testing.assert_close(actuarial.sensitivity(fit_of("cnn"), ANNUITY, 4).deaths, kept, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("name", NETWORKS)
def test_attributions_sum_to_the_change_of_the_forecast(name):
    fitted = fit_of(name)
    found = mortorch.explain(fitted, DATA, horizon=2)
    years = found.by_year["year"].tolist()
    deaths = DATA.deaths.clone()
    flat = DATA.log_rates[..., -len(years) :].mean(-1, keepdim=True).exp()
    deaths[..., -len(years) :] = flat * DATA.exposure[..., -len(years) :]
    at_data, at_baseline = (
        fitted.forecast(2, data).rate[..., -1].log().mean().item() for data in (DATA, replace(DATA, deaths=deaths))
    )
    assert (found.at_data, found.at_baseline) == pytest.approx((at_data, at_baseline), abs=1e-6)
    for table in (found.by_cell, found.by_age, found.by_year, found.by_population):
        assert table["attribution"].sum() == pytest.approx(at_data - at_baseline, rel=0.002, abs=5e-6)


def test_a_linear_module_gets_its_weights_times_the_distance_from_the_baseline():
    female, male = DATA.populations[:2]
    found = mortorch.explain(fit_of("neural"), populations=female, ages=(65, 65), years=(2010, 2010))
    distance = DATA.log_rates[:, 5, -6:] - DATA.log_rates[:, 5, -6:].mean(-1, keepdim=True)
    expected = {(female, 65, 2009): distance[0, -1], (male, 65, 2006): 2 * distance[1, -4]}
    expected[male, 65, 2005] = -2 * distance[1, -5]
    cells = found.by_cell.set_index(["population", "age", "year"])["attribution"]
    assert cells[cells != 0].to_dict() == pytest.approx(
        {cell: float(part) for cell, part in expected.items()}, rel=1e-4
    )
    assert found.target == f"the mean log rate of {female} at age 65 in 2010"


def test_the_attributions_of_a_value_are_those_of_captum():
    from captum.attr import IntegratedGradients

    fitted, data = fit_of("lstm"), DATA.select(years=(2005, 2009))
    baseline = replace(data, deaths=data.deaths * torch.linspace(2, 1.1, 5))

    def values(log_rates):
        histories = (replace(data, deaths=path.exp() * data.exposure) for path in log_rates)
        forecasts = (fitted.forecast(4, history, differentiable=True) for history in histories)
        return torch.stack([actuarial.value(ANNUITY, forecast).sum() for forecast in forecasts])

    expected = IntegratedGradients(values).attribute(data.log_rates[None], baseline.log_rates[None], n_steps=8)
    found = mortorch.explain(fitted, data, ANNUITY, baseline=baseline)
    np.testing.assert_allclose(found.by_cell["attribution"], expected.detach().flatten(), rtol=2e-3, atol=1e-7)
    assert found.at_data == pytest.approx(annuities(fitted, data))


def test_a_panel_is_explained_by_the_leader_five_years_back():
    data = leader.leader_data()
    fitted, followed = leader.fit_leader(data), data.years[-1] + 1 - leader.LAG
    flat, last = (
        mortorch.explain(fitted, data, horizon=1, populations=leader.FOLLOWER, baseline=baseline)
        for baseline in ("flat", "last")
    )
    # The follower repeats the change between two of the leader's years, so only those two count.
    copied = data.select(leader.LEADER, years=(followed - 1, followed))
    for found in (flat, last):
        parts = found.by_cell.groupby(["population", "year"])["attribution"].sum()
        assert parts.abs().idxmax() in [(leader.LEADER, year) for year in copied.years]
        assert parts[leader.LEADER].sum() == pytest.approx(copied.log_rates.diff().mean().item(), rel=0.1)
    assert set(last.by_year.nlargest(2, "absolute")["year"]) == set(copied.years)
    shares = last.by_population.set_index("population")["absolute"]
    assert shares[leader.LEADER] > 0.9 * shares.sum()

    def log_rates(forecast):
        return forecast.select(leader.FOLLOWER).rate.log()

    gradient = actuarial.sensitivity(fitted, log_rates, 2, data).deaths
    step = 1e-2 * data.deaths * gradient.sign()
    above, below = (log_rates(fitted.forecast(2, replace(data, deaths=data.deaths + move))) for move in (step, -step))
    assert (gradient * step).sum().item() == pytest.approx((above - below).sum().item() / 2, rel=1e-3)


def test_the_average_baseline_is_that_of_the_same_sex():
    fitted = fit_of("neural")
    with torch.inference_mode():  # as in a validation hook
        cells = mortorch.explain(fitted, horizon=1, baseline="average").by_cell
    sexes = cells["population"].map(dict(zip(DATA.populations, DATA.grid.sexes, strict=True)))
    means = np.log(cells["rate"]).groupby([sexes, cells["age"], cells["year"]]).transform("mean")
    np.testing.assert_allclose(np.log(cells["baseline_rate"]), means)


def test_empty_and_missing_cells_and_an_early_end_leave_no_gap():
    deaths, hidden = DATA.deaths.clone(), torch.zeros_like(DATA.mask)
    deaths[0, 3, -1], hidden[1, 4, -1], hidden[2, :, -1] = 0, True, True
    with pytest.warns(MortorchWarning, match="keeps 1 cell without deaths"):
        found = mortorch.explain(fit_of("custom"), replace(DATA, deaths=deaths).masked(hidden), horizon=2)
    assert abs(found.gap) < 1e-3 * abs(found.change)


def test_a_forecast_that_jumps_gives_a_warning_with_the_gap():
    with pytest.warns(MortorchWarning, match="the attributions miss .* after 11 steps"):
        found = mortorch.explain(fit_of("stairs"), horizon=1, max_steps=11)
    assert found.gap == found.change != 0


def test_what_cannot_be_explained_is_refused():
    with pytest.raises(MortorchError, match="reads no observed rate"):
        mortorch.explain(fit_of("ffnn"))
    assert actuarial.sensitivity(fit_of("ffnn"), ANNUITY, 4, DATA).deaths is None
    with pytest.raises(MortorchError, match=r"actuarial\.sensitivity"):
        mortorch.explain(mortorch.fit("lc", DATA))
    with pytest.raises(MortorchError, match="no change to attribute"):
        mortorch.explain(fit_of("custom"), baseline=DATA)
    with pytest.raises(MortorchError, match="the baseline must have all cells"):
        mortorch.explain(fit_of("custom"), baseline=DATA.select(years=(2005, 2009)))
    with pytest.raises(MortorchError, match="no gradient"):
        mortorch.explain(fit_of("custom"), target=lambda forecast: forecast.rate.detach())
    with pytest.raises(MortorchError, match="not one ensemble"):
        mortorch.score_by_ensemble_size(fit_of("average"), DATA)


def test_scores_by_ensemble_size_are_those_of_the_members_means():
    fitted, test = fit_of("custom"), mortorch.simulate().select(DATA.populations, ages=(60, 74), years=(2010, 2010))
    table = mortorch.score_by_ensemble_size(fit_of("calibrated"), test)
    errors = fitted.network.project(DATA, 1, own_forecasts=True).detach() - test.log_rates
    pairs = (errors + errors.roll(1, 0)) / 2
    assert table[["members", "subsets"]].to_numpy().tolist() == [[1, 3], [2, 3], [3, 1]]
    expected = [part.square().mean().item() for part in (errors, pairs, errors.mean(0))]
    assert table["log_mse"].tolist() == pytest.approx(expected, rel=1e-4)
    assert mortorch.score_by_ensemble_size(fitted, test, subsets=2)["subsets"].tolist() == [2, 2, 1]
