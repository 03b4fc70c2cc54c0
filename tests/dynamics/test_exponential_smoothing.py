import torch

from mortorch.dynamics import ExponentialSmoothing, RandomWalk, Series, StationaryAR1
from tests.helpers import close, randn


def test_a_damped_trend_is_recovered_with_its_forecast_and_variance():
    alpha, beta, phi = 0.5, 0.2, 0.9
    level, slope, values = 0, 0, []
    for error in randn(1500):
        values.append(level + phi * slope + error)
        level, slope = level + phi * slope + alpha * error, phi * slope + beta * error
    process = ExponentialSmoothing().fit(Series.of(torch.stack(values)))
    close([float(process.estimates()[name]) for name in ("alpha", "beta", "phi")], [alpha, beta, phi])
    damped = (phi ** torch.arange(1, 6, dtype=torch.float64)).cumsum(0)
    close(process.central(5)[0, 0], level + damped * slope, 1e-6)
    first = torch.tensor([0])
    variance = process.covariance(5, first, first, True, False)[0, 0, -1] / process.sigma[0, 0] ** 2
    close(variance, 1 + (alpha + beta * damped[:4]).square().sum())


def test_a_short_series_is_a_random_walk_with_drift():
    values = randn(2, 7).cumsum(1)
    values[1, [0, -1]] = torch.nan
    ours, walk = (dynamics.fit(Series.of(values)) for dynamics in (ExponentialSmoothing(), RandomWalk()))
    rows = torch.arange(2)
    close(ours.central(3), walk.central(3))
    close(ours.covariance(3, rows, rows, True, True), walk.covariance(3, rows, rows, True, True))


def test_the_stationary_process_recovers_its_parameters_and_reverts_even_from_a_line():
    values = [torch.zeros(())]
    for error in randn(4000):
        values.append(0.8 * values[-1] + error)
    process = StationaryAR1().fit(Series.of(torch.tensor(values) + 3))
    close([float(process.estimates()[name]) for name in ("phi", "sigma")], [0.8, 1], 0.02)
    close(StationaryAR1().fit(Series.of(torch.arange(41.0))).central(2000)[..., -1], 20, 1e-6)
