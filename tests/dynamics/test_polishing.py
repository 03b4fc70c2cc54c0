import numpy as np
import pytest
import torch
from mortorch.randomness import stream
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA as Reference
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from mortorch import MortorchWarning, dynamics
from mortorch.dynamics import Series, polishing
from mortorch.dynamics.polishing import polish
from tests.helpers import close

NUMERICAL = {
    "lognormal": dynamics.Lognormal(),
    "pot": dynamics.PeaksOverThreshold(),
    "jump": dynamics.TransitoryJumps(),
    "regime_switching": dynamics.RegimeSwitching(),
    "arima": dynamics.ARIMA(),
    "arima_111": dynamics.ARIMA((1, 1, 1)),
}
GRID_OR_CONVEX = {"smoothing": dynamics.ExponentialSmoothing(), "var": dynamics.VAR(2, folds=3)}


def index(seed, years):
    """A random walk, with jumps for odd seeds, and observed with noise from seed 2 on."""
    random = np.random.default_rng(seed)
    jumps = random.normal(1.5, 0.5, years) * (random.random(years) < 0.08)
    return random.normal(-0.3, 0.2, years).cumsum() + seed % 2 * jumps + (seed > 1) * random.normal(0, 0.2, years)


def fit(kind, values):
    return kind.fit(Series.of(torch.tensor(values)))


def estimates(kind, values):
    return {name: value.item() for name, value in fit(kind, values).estimates().items()}


def slopes(function, point, step=1e-5):
    point = np.array(point)
    return [(function(point + move) - function(point - move)) / (2 * step) for move in step * np.eye(len(point))]


def test_a_curved_valley_is_followed_to_its_minimum():
    point, converged = polish(lambda x: (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2, np.array([-0.5, 0.8]))
    assert converged
    close(point, [1, 1], 1e-6)


@pytest.mark.parametrize("start", [(0.5, 0.5), (0.0, 1.0), (1 - 1e-10, 0.0)])
def test_a_minimum_on_a_bound_is_found_without_leaving_the_bounds(start):
    def misfit(x):
        assert ((x >= 0) & (x <= 1)).all()
        return (x[0] - 2) ** 2 + 5 * (x[1] - 0.7 * x[0]) ** 2

    point, converged = polish(misfit, np.array(start), 0, 1)
    assert converged
    assert point[0] == 1
    close(point[1], 0.7)


def test_a_flat_direction_is_left_alone():
    point, converged = polish(lambda x: 100 + np.cosh(x[0] + x[1] - 1), np.array([0.9, 0.3, 0.4]))
    assert converged
    close(point, [0.8, 0.2, 0.4], 1e-6)


def test_a_start_beside_a_maximum_goes_downhill():
    close(polish(lambda x: np.cos(x[0]), np.array([0.01]))[0], np.pi)


@pytest.mark.parametrize("misfit", [lambda x: x[0], lambda x: np.nan])
def test_an_objective_without_a_minimum_does_not_converge(misfit):
    assert not polish(misfit, np.zeros(1))[1]


@pytest.mark.parametrize("name", ["lognormal", "pot", "jump", "regime_switching", "arima_111"])
def test_a_fit_that_stops_short_says_so(name, monkeypatch):
    monkeypatch.setattr(polishing, "_MOST_STEPS", 0)
    with pytest.warns(MortorchWarning, match="did not converge"):
        fit(NUMERICAL[name], index(1, 30))


@pytest.mark.filterwarnings("error::mortorch.errors.MortorchWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", NUMERICAL | GRID_OR_CONVEX)
def test_paths_depend_neither_on_the_level_and_scale_of_the_index_nor_on_its_rounding(name, seed):
    kind, values = (NUMERICAL | GRID_OR_CONVEX)[name], index(seed, 31)
    moved = 37 * values * (1 + 1e-13 * np.random.default_rng(seed).normal(size=31)) + 5
    usual, other = (fit(kind, series).sample(5, 20, stream(0)) for series in (values, moved))
    close((other - 5) / 37, usual, 1e-8)


def test_the_scale_of_the_index_does_not_decide_between_local_maxima():
    """Every start first reaches a ridge of two like regimes here, on which a tolerance that depends on scale stops."""
    random = np.random.default_rng(12)
    values = random.normal(-0.3, 0.2, 22).cumsum() + random.normal(1.5, 0.5, 22) * (random.random(22) < 0.08)
    values += random.normal(0, 0.2, 22)
    usual, scaled = (estimates(dynamics.RegimeSwitching(), scale * values) for scale in (1, 37))
    close(scaled["log_likelihood"] + 21 * np.log(37), usual["log_likelihood"])


def test_scipys_lognormal_likelihood_has_no_slope_at_the_fit():
    changes = stats.lognorm.rvs(0.5, -3, 2, size=60, random_state=0)
    found = estimates(dynamics.Lognormal(), np.r_[0, changes].cumsum())
    point = found["log_sigma"], -found["shift"], np.exp(found["log_mean"])
    close(slopes(lambda point: stats.lognorm.logpdf(changes, *point).sum(), point), 0, 1e-6)


def test_statsmodels_regime_likelihood_has_no_slope_at_the_fit():
    changes = np.random.default_rng(0).normal(size=80) * (1 + 4 * (np.arange(80) % 20 < 5))
    found = estimates(dynamics.RegimeSwitching(), np.r_[0, changes].cumsum())
    chances, means = [1 - found["enter"], 1 - found["stay"]], [found["drift"], found["shock_mean"]]
    point = [*chances, *means, found["sigma"] ** 2, found["shock_sigma"] ** 2]
    close(slopes(MarkovRegression(changes, 2, switching_variance=True).loglike, point, 1e-6), 0, 1e-6)


def test_statsmodels_arma_likelihood_has_no_slope_at_the_fit():
    values = index(3, 80)
    process = fit(dynamics.ARIMA((1, 1, 1)), values)
    point = [process.estimates()["mean"].item(), -process.ar[0, 0, 1].item(), process.ma.item()]
    reference = Reference(np.diff(values), order=(1, 0, 1), concentrate_scale=True)
    reference.ssm.tolerance = 0  # or the filter takes a nearly steady state for steady
    close(slopes(reference.loglike, point), 0, 1e-5)
