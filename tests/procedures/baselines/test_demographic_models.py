"""Lee-Miller, BMS, Hyndman-Ullah and product-ratio against closed forms and independent solutions."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch.actuarial import life_table
from mortorch.models import BMS, HyndmanUllah, LeeMiller, ProductRatio
from mortorch.procedures.baselines.demographic.functional import smoothed_log_rates
from mortorch.training.options import Intervals
from tests.helpers import close, from_log_rates, randn

MODELS = [LeeMiller(), BMS(), HyndmanUllah(), ProductRatio(), ProductRatio(groups="all")]
GOMPERTZ = -5 + 0.09 * torch.arange(20, dtype=torch.float64)[:, None]
NOISELESS = 1e12  # an exposure at which smoothing has nothing to remove
TIME = torch.arange(40, dtype=torch.float64)


def test_lee_miller_matches_life_expectancy_and_starts_from_the_observed_rates(example):
    data = example.select(countries=["simulated_A"], years=(1990, 2009)).group_ages([0, 1, *range(5, 95, 5)])
    data = replace(data, grid=replace(data.grid, last_age=None))
    fitted = mortorch.fit(LeeMiller(), data)
    log_rates = fitted.in_sample(data)[0]
    smooth = replace(data, deaths=log_rates.exp() * data.exposure)
    for year in (1990, 2003):
        close(*(life_table(source, year).query("age == 0").ex.tolist() for source in (smooth, data)), 1e-7)
    drift = (log_rates[..., -1] - log_rates[..., 0]) / 19
    close(fitted.forecast(2).rate[..., 1].log(), data.log_rates[..., -1] + 2 * drift)


def test_bms_starts_at_a_bend_and_solves_the_poisson_equations():
    bends = torch.tensor([8.0, 17.0])[:, None, None]
    data = from_log_rates(GOMPERTZ - 0.03 * (TIME - bends).clamp(min=0), seed=0)
    fitted = mortorch.fit(BMS(), data)
    starts = torch.tensor(fitted.tables()["fitting_period"].first_year.tolist())
    assert (starts >= torch.tensor([1988, 1997])).all()
    assert (starts <= 2000).all()
    close(fitted.forecast(10).rate[..., -1:].log(), GOMPERTZ - 0.03 * (49 - bends), 0.005)
    log_rates, used = fitted.in_sample(data)
    loading = torch.tensor(fitted.tables()["loadings"].loading.to_numpy()).view(2, 1, -1)
    close(loading @ ((data.deaths - log_rates.exp() * data.exposure) * used), 0, 1e-4)


def test_components_are_those_of_the_svd(small):
    tables = mortorch.fit(HyndmanUllah(order=3, smooth=False), small).tables()
    centred = (small.log_rates - small.log_rates.mean(-1, keepdim=True)).numpy()
    variation = np.linalg.svd(centred, compute_uv=False) ** 2
    close(tables["explained_variation"].share.tolist(), (variation / variation.sum(1)[:, None])[:, :3].ravel())


@pytest.mark.parametrize("has_exposure", [True, False])
def test_smoothing_removes_most_of_the_noise(has_exposure):
    truth = (GOMPERTZ - 0.02 * TIME)[None]
    data = from_log_rates(truth, exposure=1e4, seed=0)
    if not has_exposure:
        data = replace(data, deaths=data.rates, exposure=data.mask.double(), has_exposure=False)
    assert (smoothed_log_rates(data) - truth).square().mean() < (data.log_rates - truth).square().mean() / 4


def test_product_ratio_keeps_populations_together_where_hyndman_ullah_does_not():
    data = from_log_rates(GOMPERTZ - torch.tensor([0.01, 0.02])[:, None, None] * TIME, seed=0)
    gaps = [
        mortorch.fit(model, data).forecast(100).rate.log().diff(dim=0)[..., -1].abs().mean()
        for model in (ProductRatio(groups="all"), HyndmanUllah())
    ]
    assert 0.19 < gaps[0] < 0.39  # between the mean gap and the last one
    close(gaps[1], 1.39, 0.02)


def test_a_population_that_enters_late_or_leaves_early_does_not_bend_the_common_trend():
    whole = from_log_rates(GOMPERTZ + torch.tensor([0.0, 1.0, -0.5])[:, None, None] - 0.02 * TIME, NOISELESS)
    hidden = torch.stack([TIME < 0, TIME < 20, TIME > 30])[:, None]
    forecast = mortorch.fit(ProductRatio(groups="all"), whole.masked(hidden).select(years=(1980, 2014))).forecast(5)
    close(forecast.rate / whole.rates[..., 31:], 1, 1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_paths_have_the_stated_mean_and_spread(model, small):
    early = (torch.arange(4) == 1)[:, None, None] & (torch.arange(30) >= 28)
    fitted = mortorch.fit(model, small.masked(early))
    forecast = fitted.forecast(4)
    paths, future = forecast.sample(3000).log(), forecast.projected
    close((paths.std(0) / forecast.log_std)[future].log(), 0, 0.06)
    close(((paths.mean(0) - forecast.rate.log()) / forecast.log_std)[future], 0, 0.08)
    assert fitted.forecast(4, intervals=Intervals(drift=False)).log_std.sum() < forecast.log_std.sum()
    assert (fitted.forecast(4, intervals=Intervals(poisson=True)).upper - forecast.upper).sum() > 0


@pytest.mark.parametrize("model", MODELS)
def test_holes_are_filled_and_an_age_without_data_follows_its_neighbour(model):
    whole = from_log_rates((GOMPERTZ - 0.02 * TIME)[None], NOISELESS)
    hidden = randn(1, 20, 40) > 1.3
    hidden[:, -1] = True
    with pytest.warns(MortorchWarning, match="1 age has no data"):
        rate = mortorch.fit(model, whole.masked(hidden).select(years=(1980, 2014))).forecast(5).rate
    close((rate / whole.rates[..., 35:])[:, :-1], 1, 1e-3)
    close(rate[:, -1] / rate[:, -2], 1, 1e-3)


def test_settings_take_effect_or_say_why_not(small):
    late = mortorch.fit(HyndmanUllah(first_year=1995), small).forecast(2)
    close(late.rate, mortorch.fit(HyndmanUllah(), small.select(years=(1995, 2009))).forecast(2).rate, 1e-6)
    flat = mortorch.fit(HyndmanUllah(), small, dynamics="rw", jump_off="observed").forecast(2)
    close(flat.rate, small.rates[..., -1:])
    with pytest.warns(MortorchWarning, match="loss has no effect on BMS"):
        mortorch.fit(BMS(), small, loss="poisson")
    with pytest.raises(MortorchError, match="3 periods from 2008 on"):
        mortorch.fit(LeeMiller(2008), small)


def test_lee_miller_keeps_the_svd_index_if_a_life_expectancy_is_out_of_reach():
    tilt = torch.linspace(-1, 1, 20)[:, None] * 0.05 * TIME
    data = from_log_rates((tilt - 4 - 0.5 * (TIME == 3))[None])
    with pytest.warns(MortorchWarning, match="no index gives every year's life expectancy of P0"):
        fitted = mortorch.fit(LeeMiller(), data)
    close(fitted.in_sample(data)[0], mortorch.fit("lc_svd", data).in_sample(data)[0])
