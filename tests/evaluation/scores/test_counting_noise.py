from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import poisson

from mortorch import Forecast, MortalityData, MortorchError
from mortorch.evaluation import cell_errors, counting_noise


@pytest.mark.parametrize("mean", [0.01, 0.7, 5, 60, 399, 401, 2000])
def test_it_is_half_the_mean_gap_between_two_log_counts(mean):
    data = MortalityData.from_arrays([[[mean] * 3]], [[[1e4] * 3]], ["a"], [70], range(2001, 2004))
    counts = np.arange(max(int(mean - 7 * mean**0.5), 0), mean + 7 * mean**0.5 + 10)
    masses, logs = poisson.pmf(counts, mean), np.log(counts + 0.5)
    expected = masses @ np.abs(logs[:, None] - logs) @ masses / 2
    assert counting_noise(data)["crps_noise"].tolist() == pytest.approx([expected] * 3, rel=2e-3)


@pytest.mark.parametrize("lives", [1e3, 1e4, 1e6])
def test_it_is_the_crps_of_a_forecast_that_knows_the_rates(lives):
    ages = torch.arange(101.0, dtype=torch.float64)
    rate = (2e-4 + 0.005 * (ages == 0) + 2e-5 * (0.1 * ages).exp())[:, None].expand(40, -1, 5)
    exposure = lives * (-rate.cumsum(1)).exp()
    deaths = torch.poisson(rate * exposure, torch.Generator().manual_seed(1))
    data = MortalityData.from_arrays(deaths, exposure, [f"p{i}" for i in range(40)], range(101), range(2001, 2006))
    oracle = Forecast(data.grid, rate, (2000,) * 40, log_std=torch.full_like(rate, 1e-6))
    assert counting_noise(data)["crps_noise"].mean() == pytest.approx(
        cell_errors(oracle, data)["crps"].mean(), rel=0.03
    )


def test_missing_cells_have_no_rows_and_rates_alone_are_refused(small):
    gaps = small.masked(torch.rand(small.grid.shape, generator=torch.Generator().manual_seed(0)) < 0.5)
    both = counting_noise(gaps).merge(counting_noise(small), on=["population", "age", "year"])
    assert len(both) == gaps.mask.sum()
    assert both["crps_noise_x"].mean() == pytest.approx(both["crps_noise_y"].mean(), rel=0.01)
    with pytest.raises(MortorchError, match="counting noise needs deaths and exposures"):
        counting_noise(replace(small, has_exposure=False))
