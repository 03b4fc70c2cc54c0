import pytest
import torch
from scipy import stats

from mortorch import MortorchError
from mortorch._utils.randomness import stream
from mortorch.dynamics import RandomWalk, Series
from tests.helpers import close, randn

NAN = float("nan")


def test_drift_and_variance_are_per_year_across_gaps():
    process = RandomWalk().fit(Series.of(torch.tensor([0.0, -1, NAN, NAN, -7, -8])))
    close(process.constant, -1.6)
    close(process.sigma**2, (0.6**2 + 1.2**2 / 3 + 0.6**2) / 2)
    close(process.central(2)[0, 0], [-9.6, -11.2])
    sigma = (1.2 / 3) ** 0.5
    expected = stats.norm.logpdf([-1, -6, -1], [-1.6, -4.8, -1.6], [sigma, sigma * 3**0.5, sigma]).sum()
    close(process.estimates()["log_likelihood"], expected)


def test_series_that_end_early_share_the_calendar():
    process = RandomWalk().fit(Series.of(torch.tensor([[0.0, 1, 3, NAN, NAN], [0, 5, 7, 9, 8]])))
    close(process.central(1)[0], [[4.5, 6, 7.5], [9, 8, 10]])
    assert (process.sample(1, 50, stream(0))[:, 0].std(0) > 0).tolist() == [[True] * 3, [False, False, True]]


@pytest.mark.parametrize("correlation", ["independent", "full"])
def test_paths_have_the_stated_covariance(correlation):
    values = (randn(2, 40) + randn(1, 40, seed=1)).cumsum(-1)
    process = RandomWalk(correlation=correlation).fit(Series.of(values))
    expected = values.diff().cov() * (4 + 16 / 39)
    expected = expected if correlation == "full" else expected.diag().diag()
    first, second = torch.tensor([0, 0, 1, 1]), torch.tensor([0, 1, 0, 1])
    close(process.covariance(4, first, second, True, True)[0, :, -1], expected.flatten())
    close(process.sample(4, 200_000, stream(0))[:, 0, :, -1].T.cov() / expected[0, 0], expected / expected[0, 0], 0.015)


def test_two_years_are_too_few():
    with pytest.raises(MortorchError, match="at least 3 periods"):
        RandomWalk().fit(Series.of(torch.tensor([0.0, 1])))
