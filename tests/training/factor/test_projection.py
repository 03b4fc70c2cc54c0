"""What the dynamics continue: cohort effects, in any normalisation, and after a fallback."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mortorch
from mortorch import Intervals, MortorchWarning, Trainer, dynamics, models
from mortorch._utils.catalog import named
from mortorch.actuarial import sensitivity
from tests.helpers import ROOT, close, from_log_rates, randn, same_forecast

OTHER_CONSTRAINTS = models.Constraints("first", "norm")


@pytest.mark.parametrize(
    ("model", "differences"),
    [
        (models.APC(), 1),
        (models.RenshawHaberman(hunt_villegas=True), 1),
        (models.APCI(), 0),
        (models.M6(fixed_age_shape=False), 0),
        (models.M7(), 0),
        (models.Plat(), 0),
    ],
)
def test_a_new_cohort_follows_an_autoregression_of_the_effect_or_of_its_increments(small, model, differences):
    fitted = mortorch.fit(model, small.select(small.populations[2:3]))
    effect = fitted.values["cohort_effect"][0].numpy()
    series = np.diff(effect, differences)
    expected = np.polyval(np.polyfit(series[:-1], series[1:], 1), series[-1]) + differences * effect[-1]
    close(fitted.processes["cohort_effect",].central(1), expected)


@pytest.mark.parametrize(("kind", "power"), [(models.M6, 2), (models.M7, 3)])
@pytest.mark.parametrize("link", ["log", "logit"])
def test_an_age_profile_that_the_cohort_effect_mimics_stays_in_the_forecast(kind, power, link):
    age = torch.linspace(-1, 1, 15, dtype=torch.float64)[:, None]
    predictor = (-4 + age + 0.1 * age**power - 0.02 * torch.arange(45).double())[None]
    log_rates = predictor if link == "log" else predictor.exp().log1p().log()
    data = from_log_rates(log_rates[..., :25], exposure=1e10, seed=0)
    kept, plain = (mortorch.fit(kind(link, fixed), data).forecast(20).rate.log() for fixed in (True, False))
    assert (kept - log_rates[..., 25:]).abs().max() < 0.005
    assert (plain - log_rates[..., 25:]).abs().max() > 0.5


def test_m6_does_not_run_away_for_french_women(hmd):
    data = hmd.select(["FRATNP_female"], ages=(55, 89), years=(1970, 2019))
    assert (mortorch.fit(models.M6(), data).forecast(30).rate[..., -1] < data.rates[..., -1]).all()


def assert_free_of_constraints(model, data, **options):
    usual, other = (
        mortorch.fit(model, data, constraints=constraints, **options).forecast(6)
        for constraints in (None, OTHER_CONSTRAINTS)
    )
    for part in ("rate", "lower", "upper"):
        close(getattr(other, part).log(), getattr(usual, part).log(), 1e-6)
    close(other.sample(5).log(), usual.sample(5).log(), 1e-6)


@pytest.mark.parametrize("name", sorted(file.stem for file in (ROOT / "conf/dynamics").glob("*.yaml")))
def test_no_dynamics_depend_on_the_constraints(small, name):
    dynamics = named("dynamics", name)
    if "years" in dynamics.arguments():
        dynamics = dynamics.with_arguments(years=[1995])
    data = small.select(small.populations[2:])
    assert_free_of_constraints(models.LeeCarter(), data, dynamics=dynamics, intervals=Intervals(paths=100))


@pytest.mark.parametrize(
    "model", [models.LeeCarter(order=2), models.LeeCarter(smoothing=1e4), models.RenshawHaberman(hunt_villegas=True)]
)
def test_the_bootstrap_does_not_depend_on_the_constraints(small, model):
    intervals = Intervals(bootstrap="semiparametric", replicates=5, paths=100)
    data = small.select(small.populations[2:3])
    assert_free_of_constraints(model, data, dynamics=dynamics.AR1(constant=False), intervals=intervals)


def test_a_fit_from_before_the_standard_projection_keeps_its_forecast(small):
    fitted = mortorch.fit(models.M6(), small)
    arguments = {name: value for name, value in fitted.arguments().items() if name != "standard_projection"}
    plain = mortorch.fit(models.M6(fixed_age_shape=False), small).forecast(5)
    assert same_forecast(type(fitted)(**arguments).forecast(5), plain)
    assert not same_forecast(fitted.forecast(5), plain)


@pytest.fixture(scope="module")
def one_without_a_maximum():
    """P0 has a curved period index. P1 has APCI rates, which Renshaw-Haberman reaches only in the limit."""
    ages, years = torch.linspace(0, 1, 10).double()[:, None], torch.arange(20).double()
    cohort = 0.05 * randn(29)[(years.long() - torch.arange(10)[:, None]) + 9]
    curved = (0.5 + ages) * (0.1 * randn(20, seed=1) - 0.03 * years)
    limit = 0.1 * randn(20, seed=2) - 0.03 * (ages - 0.5) ** 2 * years
    data = from_log_rates(-4 + ages + cohort + torch.stack([curved, limit]), exposure=1e7, seed=0)
    trainer = Trainer(max_iterations=60)
    with pytest.warns(MortorchWarning, match="for P1, so it falls back on the Hunt-Villegas constraint"):
        return mortorch.fit(models.RenshawHaberman(), data, trainer=trainer)


def test_only_the_population_that_does_not_converge_falls_back(one_without_a_maximum):
    fitted, data = one_without_a_maximum, one_without_a_maximum.data
    with pytest.warns(MortorchWarning, match="did not converge for P1"):
        free = mortorch.fit(models.RenshawHaberman(fallback=False), data, trainer=fitted.options.trainer)
    held = mortorch.fit(models.RenshawHaberman(hunt_villegas=True), data)
    assert (fitted.summary["converged"], fitted.summary["fell_back"]) == (True, ["P1"])
    assert fitted.summary["n_parameters"] == free.summary["n_parameters"] - 1 == held.summary["n_parameters"] + 1
    close(fitted.forecast(5).rate.log()[0], free.forecast(5).rate.log()[0])
    close(fitted.forecast(5).rate.log()[1], held.forecast(5).rate.log()[1], 1e-5)


def test_checkpoint_bootstrap_and_sensitivity_follow_the_fallback(one_without_a_maximum, tmp_path):
    one_without_a_maximum.save(tmp_path / "fit")
    fitted = mortorch.load(tmp_path / "fit")
    assert same_forecast(fitted.forecast(3), one_without_a_maximum.forecast(3))
    refits = fitted.replicates(Intervals(bootstrap="semiparametric", replicates=5), 0)
    slopes = refits.values["cohort_effect"] @ torch.linspace(-1, 1, 29).double()
    assert refits.failed == 0
    assert slopes[:, 1].abs().max() < 1e-4 < slopes[:, 0].abs().min()

    def total(forecast):
        return forecast.rate.sum()

    data, step = fitted.data, 1e-3 * (torch.arange(20) == 17)
    up, down = (
        total(mortorch.fit(fitted.model, replace(data, deaths=data.deaths * (1 + change))).forecast(3))
        for change in (step.double(), -step.double())
    )
    close(sensitivity(fitted, total, 3).if_deaths_were(1.001, years=(1997, 1997)) / ((up - down) / 2), 1, 0.01)
