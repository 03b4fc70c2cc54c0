"""The mathematics of the network of auto."""

from itertools import islice

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import mortorch
from mortorch._utils.randomness import poisson, stream
from mortorch.models import Panel, PanelFilter
from mortorch.models.neural.panel_filter.evidence import unrest_of
from mortorch.models.neural.panel_filter.knots import hats
from mortorch.models.neural.panel_filter.outlook import TAIL_DEVIATIONS, TAIL_PROBABILITIES
from mortorch.models.neural.panel_filter.series import Counts, Series, Split
from tests.helpers import close, randn


def counts_of(deaths, exposure):
    """One whole at the ages from 60, with a prior of 0.01."""
    populations, ages, periods = deaths.shape
    zeros, prior = torch.zeros(populations).double(), torch.full_like(deaths, 0.01).log()
    labels = zeros, torch.arange(populations), zeros.long(), torch.zeros(1).long(), torch.zeros(1, periods).double()
    return Counts(deaths, exposure.expand_as(deaths), prior, 60 + torch.arange(ages).double(), 1, *labels, periods)


@given(st.lists(st.floats(-10, 120), min_size=1, max_size=9))
def test_hats_interpolate_as_numpy_does(ages):
    knots, values = torch.tensor([0.0, 1, 20, 100]).double(), randn(4)
    close(hats(torch.tensor(ages, dtype=torch.float64), knots) @ values, np.interp(ages, knots, values))


def test_the_tails_are_those_of_students_distribution():
    close(TAIL_DEVIATIONS, 0.9 * scipy.stats.t(8).ppf(TAIL_PROBABILITIES), 1e-4)


def test_the_filter_equals_the_conditioning_of_one_joint_normal():
    exposure = torch.tensor(1e5).double()
    outlook = PanelFilter().double().outlook(counts_of(1e3 * (0.1 * randn(1, 5, 4)).exp(), exposure))
    zero, series = torch.zeros_like(outlook.laws.fine.start), outlook.split.series
    series.precision[0, 2, 1] = 0
    laws = outlook.laws._replace(
        fine=outlook.laws.fine._replace(start=zero, walk=zero, cohort=zero, cell=zero),
        crisis=outlook.laws.crisis._replace(per_surprise=torch.zeros(()), doubt=torch.zeros(())),
    )
    *_, last = laws.filtered(series)

    # Each state is a linear function of the first one and of the shocks since.
    step, noise = laws.step.matrix[0], laws.step.noise.covariance[0]
    sources = torch.block_diag(laws.start.covariance[0], noise, noise, noise)
    states = [torch.cat([step.matrix_power(max(t - k, 0)) * (k <= t) for k in range(4)], 1) for t in range(4)]
    seen = series.precision[0].T.flatten() > 0
    design = torch.cat([laws.basis @ laws.readout @ state for state in states])[seen]
    values, precision = (part[0].T.flatten()[seen] for part in series)
    cross = states[-1] @ sources @ design.T
    gain = cross @ (design @ sources @ design.T + (1 / precision).diag()).inverse()
    close(last.smooth.mean[0], gain @ values, 1e-8)
    close(last.smooth.covariance[0], states[-1] @ sources @ states[-1].T - gain @ cross.T, 1e-8)


def test_cells_with_few_deaths_give_the_log_rate_without_bias():
    deaths = poisson(torch.full((20, 30, 30), 0.4).double(), stream("few"))
    values, precision = Series.of(counts_of(deaths, torch.tensor(20.0).double()))
    close((values * precision).sum() / precision.sum(), np.log(2), 0.02)
    assert (deaths.clamp(min=0.5) / 0.2).log().mean() > np.log(2) + 0.3  # the usual substitute


@pytest.mark.parametrize("absent", [slice(8, None), slice(5), slice(4, 7)])
def test_a_part_that_joins_or_leaves_makes_no_jump_in_the_whole(absent):
    exposure = torch.full((3, 4, 12), 1e9).double()
    exposure[2, :, absent] = 0
    counts = counts_of(exposure * torch.tensor([0.01, 0.012, 0.03])[:, None, None], exposure)
    whole = Split.of(Series.of(counts), counts, torch.full((3,), 0.05)).series.values[0]
    assert whole.diff().abs().max() < 0.02  # a plain mean would fall by 0.33


def test_the_unrest_is_found_beyond_the_noise_of_counting():
    walks = torch.tensor([0.005, 0.02, 0.08])[:, None, None] * randn(30).cumsum(-1)
    counts = counts_of(poisson(2e3 * walks.exp().expand(-1, 20, -1), stream("unrest")), torch.tensor(2e5).double())
    close(unrest_of(Series.of(counts), counts).diff(), np.log(4), 0.25)


def test_paths_have_the_variance_and_the_increments_of_the_model():
    outlook = PanelFilter().double().outlook(counts_of(1e3 * (0.02 * randn(3, 5, 8)).exp(), torch.tensor(1e5).double()))
    draws, states = stream("paths"), outlook.states(7)
    with torch.no_grad():
        paths = outlook.errors(states, 6000, lambda shape: torch.randn(*shape, generator=draws).double())
        errors = torch.stack(list(islice(paths, 11)))
        variances = torch.stack([outlook.variance(outlook.moments(state)) for state in outlook.course(states, 10)])
    close((errors.abs() < TAIL_DEVIATIONS[2] * variances.sqrt()[:, None]).double().mean(1), 0.95, 0.006)
    assert errors[10].sub(errors[9]).std() < 0.6 * errors[10].std()


def test_as_a_panel_it_trains_and_with_shipped_weights_it_gives_the_forecast_of_auto(small):
    model = Panel(PanelFilter, window=30, horizon=3)
    fitted = mortorch.fit(
        Panel(PanelFilter, window=8, horizon=2),
        small.select(years=(2000, 2009)),
        ensemble={"size": 1},
        trainer={"max_epochs": 1},
    )
    close(
        fitted.forecast(1, intervals=mortorch.Intervals(paths=16)).rate.log().mean(),
        small.log_rates[..., -1].mean(),
        0.01,
    )

    model.facts = {"layout": model.layout_of(small)}
    batch = model.windows(small).cut(torch.arange(4)[None], torch.tensor([29]))
    auto = mortorch.fit(mortorch.models.Auto(coherent=False), small)
    network = auto.module
    network.paths = 2000
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)
        paths = network(batch).log_rates[0]
    close(paths.mean(-1) - auto.forecast(3).rate.log(), 0, 0.006)
