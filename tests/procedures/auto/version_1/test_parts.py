"""The parts of model=auto, each against something independent."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import mortorch
from mortorch._utils.randomness import stream
from mortorch.data.history import History
from mortorch.procedures.auto import coherence
from mortorch.procedures.auto.version_1.gated_trend import GatedTrend, normal_crps
from mortorch.procedures.auto.version_1.members import common_slope, later_change
from mortorch.procedures.auto.version_1.peer_populations import Peers
from mortorch.procedures.auto.version_1.training import examples_of, origins_of
from mortorch.procedures.auto.version_1.trend_signals import signals_of
from tests.helpers import close, from_log_rates

YEARS = torch.arange(1, 11).double()


@pytest.mark.parametrize(("error", "deviation"), [(0.0, 1.0), (0.3, 0.1), (-2.0, 0.7)])
def test_the_loss_is_the_integral_that_defines_the_crps(error, deviation):
    below = integrate.quad(lambda x: stats.norm.cdf(x, scale=deviation) ** 2, -20, error)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, scale=deviation) ** 2, error, 20)[0]
    close(normal_crps(torch.tensor(error).double(), torch.tensor(deviation).double()), below + above, 1e-7)


def test_signals_and_peers_read_no_year_after_their_origin(small):
    deaths = small.deaths.clone()
    deaths[..., 21:] *= 3
    found = []
    for data in (small, replace(small, deaths=deaths)):
        history = History.of(data)
        found.append(signals_of(history, Peers.of(history, origins_of(history)), torch.tensor([20, 21]), YEARS))
    for usual, changed in zip(*found, strict=True):
        close(changed[:, :, 0], usual[:, :, 0], 1e-9)
    assert (found[1].level - found[0].level)[:, :, 1].min() > 0.1


def test_new_gates_give_the_smoothed_trend(small):
    history = History.of(small)
    origin = origins_of(history)[-1:]
    signals = signals_of(history, Peers.of(history, origin), origin, YEARS)
    rows = [signal.flatten(0, 2)[None].float() for signal in signals]
    log_rate = GatedTrend().spawn([stream(0)]).eval()(*rows, YEARS.float().expand(1, 1, -1))
    close(log_rate.view(4, 15, 10), mortorch.fit("trend", small).forecast(10).rate.log(), 1e-4)


def test_thinned_inputs_keep_the_level_and_the_whole_targets():
    data = from_log_rates(torch.full((12, 10, 25), -3.0).double(), exposure=1e6, seed=0)
    history = History.of(data)
    (level, _, context, *_), targets = examples_of(data, Peers.of(history, origins_of(history)), seed=0)
    log_deaths = 2 * context[:, 14]
    assert log_deaths.max() - log_deaths.min() > 3
    close(level.mean(), -3, 0.005)
    assert targets.exposure[targets.weight > 0].min() == 1e6


def test_it_learns_a_cohort_effect_that_the_trend_misses():
    effects = 0.1 * torch.randn(80, generator=stream(1)).double()
    ages, years = torch.arange(30)[:, None], torch.arange(45)
    log_rates = -5 + 0.1 * ages - 0.02 * years + effects[years - ages + 30]
    data = from_log_rates(log_rates.expand(6, -1, -1), first_year=1940, seed=0)
    past, truth = data.select(years=(1940, 1979)), log_rates[10:, 40:]
    trainer = {"max_epochs": 12, "batch_size": 256, "progress": False}
    fitted = mortorch.fit(mortorch.models.Auto(coherent=False, version=1), past, ensemble={"size": 1}, trainer=trainer)
    auto, trend = (predictor.forecast(5).rate.log()[:, 10:] for predictor in (fitted, mortorch.fit("trend", past)))
    assert (auto - truth).abs().mean() < 0.5 * (trend - truth).abs().mean()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0, 2))
def test_any_curves_become_coherent_and_then_stay_as_they_are(seed, roughness):
    ones = torch.ones(2, 101, 1).double()
    history = History.of(mortorch.MortalityData.from_arrays(ones, ones, ["A_female", "A_male"], range(101), [2000]))
    raw = 0.05 * history.ages[:, None] + roughness * torch.randn(2, 101, 3, generator=stream(seed)).double()

    def mended(log_rate):
        rising = coherence.rising_with_age(log_rate, history.ages)
        return coherence.with_sexes_in_order(rising, history, torch.tensor([False, False]))

    once = mended(raw)
    assert (once[:, 40:].diff(dim=1) > 0).all()
    assert (once[1, 20:] > once[0, 20:]).all()
    assert torch.equal(once[:, :20], raw[:, :20])
    close(mended(once), once, 1e-12)


def test_slopes_fade_into_a_common_one_that_keeps_a_straight_age_profile():
    ages = torch.arange(101).double()
    profile = -0.03 + 0.00025 * ages
    common = common_slope(torch.stack([profile - 0.002, profile + 0.002]), ages)
    close(common, profile, 1e-4)
    steps = later_change(torch.full((1, 101), 0.01), common, torch.tensor([0, 1e-4, 300, 301]).double()).diff()
    close(steps[..., 0] / 1e-4, 0.01, 1e-6)
    close(steps[0, :, 2], common, 1e-6)
