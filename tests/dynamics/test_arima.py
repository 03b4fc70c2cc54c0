import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA as Reference
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.stattools import kpss

from mortorch import MortorchWarning
from mortorch._utils.randomness import stream
from mortorch.dynamics import AR1, ARIMA, Series
from mortorch.dynamics.order_search import needs_difference
from tests.helpers import close, randn

ROW = torch.tensor([0])


def simulated(ar, ma, d, size=120, seed=0):
    values = lfilter([1, *ma], [1, *-np.array(ar)], randn(size, seed=seed).numpy()) - 0.5
    return values.cumsum() if d else values


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("ar", "ma", "d"), [([0.5, 0.2], [0.4], 0), ([], [-0.5], 1), ([0.6], [0.3, 0.2], 1)])
def test_fit_and_forecast_are_those_of_statsmodels(ar, ma, d, gaps):
    values = simulated(ar, ma, d)
    if gaps:
        values[[30, 31, 70]] = np.nan
    order = len(ar), d, len(ma)
    ours, theirs = (
        ARIMA(order).fit(Series.of(torch.tensor(values))),
        Reference(values, order=order, trend="ct"[d]).fit(),
    )
    close(ours.estimates()["log_likelihood"], theirs.llf, 1e-5)
    expected = theirs.get_forecast(8)
    close(ours.central(8)[0, 0], expected.predicted_mean, 2e-3)
    variance = ours.covariance(8, ROW, ROW, True, False)[0, 0]
    close(variance / ours.sigma[0] ** 2, expected.var_pred_mean / theirs.params[-1], 3e-3)
    close(ours.sample(8, 100_000, stream(0), drift=False).var(0)[0, 0] / variance, 1, 0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("ar", "ma", "d"), [([], [], 1), ([0.6], [], 1), ([], [-0.6], 1), ([-0.5], [], 0)])
def test_the_search_finds_a_planted_order_or_one_with_a_lower_aicc(ar, ma, d):
    planted, values = (len(ar), d, len(ma)), np.stack([simulated(ar, ma, d, 100, seed) for seed in range(9)])
    found = ARIMA().fit(Series.of(torch.tensor(values))).estimates()
    orders = list(zip(*(found[key][0].int().tolist() for key in "pdq"), strict=True))
    assert max(orders, key=orders.count) == planted
    for series, order, likelihood in zip(values, orders, found["log_likelihood"][0], strict=True):
        if order != planted and order[1] == d:
            count = order[0] + order[2] + 2
            aicc = 2 * count * (100 - d) / (99 - d - count) - 2 * likelihood
            assert aicc < Reference(series, order=planted, trend="ct"[d]).fit().aicc


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("ar", "d"), [([], 1), ([0.6], 1), ([0.5, 0.2], 0)])
def test_the_drift_adds_the_variance_of_its_generalised_least_squares_estimate(ar, d):
    values, order = simulated(ar, [], d), (len(ar), d, 0)
    ours, theirs = ARIMA(order).fit(Series.of(torch.tensor(values))), Reference(values, order=order, trend="ct"[d])
    found = theirs.fit().params
    information = np.linalg.inv(toeplitz(arma_acovf([1, *-found[1:-1]], [1], len(values) - d))).sum()
    per_unit_of_drift = theirs.filter(found + np.eye(len(found))[0]).forecast(8) - theirs.filter(found).forecast(8)
    expected = ours.sigma[0] ** 2 * torch.tensor(per_unit_of_drift**2 / information)
    close(ours.covariance(8, ROW, ROW, False, True)[0, 0] / expected, 1, 3e-3)
    close(ours.sample(8, 50_000, stream(0), process=False).var(0)[0, 0] / expected, 1, 0.015)


@pytest.mark.filterwarnings("ignore")
def test_kpss_decides_as_statsmodels_does():
    series = [simulated([0.7], [], 0, 60, seed) for seed in range(30)]
    expected = [bool(kpss(values, nlags=1)[0] > 0.463) for values in series]
    assert [needs_difference(values) for values in series] == expected
    assert 5 < sum(expected) < 25


@pytest.mark.parametrize("d", [0, 1])
def test_ar1_is_least_squares(d):
    values = simulated([0.6], [], d)
    series = np.diff(values, d)
    (phi, constant), squares, *_ = np.polyfit(series[:-1], series[1:], 1, full=True)
    future = constant / (1 - phi) + phi ** np.arange(1, 6) * (series[-1] - constant / (1 - phi))
    process = AR1(differenced=bool(d)).fit(Series.of(torch.tensor(values)))
    close(process.central(5)[0, 0], values[-1] + future.cumsum() if d else future)
    close(process.sigma**2, squares / (len(series) - 3))


def test_an_explosive_index_becomes_a_random_walk():
    with pytest.warns(MortorchWarning, match="does not revert"):
        process = AR1().fit(Series.of(1.2 ** torch.arange(10.0).double()))
    close(process.central(3), 1.2**9)
