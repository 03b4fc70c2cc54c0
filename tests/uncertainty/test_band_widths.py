"""Each maximum in the calibration of a band's width, on cases that can be worked out by hand."""

import pytest
import torch

from mortorch.uncertainty.band_widths import added_variance, fit_band
from tests.helpers import close


@pytest.mark.parametrize("volatilities", [(1, 4, 2), (4, 1, 1), (1, 2, 4)])
def test_the_added_variance_suffices_for_the_worst_backtest(volatilities):
    """A backtest has ten cells at each of two leads, which lack 0.1, 0.2, ..., 1 times its volatility per lead.

    At the level 0.8 the 17th smallest of its 20 cells counts, since 21 x 0.8 = 16.8, and that is 0.9.
    """
    origin, lead, tenths = torch.cartesian_prod(torch.arange(3), torch.tensor([1, 2]), torch.arange(1, 11)).T
    lacking = torch.tensor(volatilities).double()[origin] * lead * tenths / 10
    stated = torch.ones_like(lacking)
    shrink, coefficients = fit_band((1 + lacking).sqrt(), stated, 0 * stated, lead, origin, 2, 0.8)
    close(shrink, 1)
    close(coefficients, [0, 0.9 * 4, 0])


@pytest.mark.parametrize(
    ("coefficients", "at_horizon", "slope"),
    [
        ((0, 1, 2), 36, 17),  # h + 2 h^2 goes on along its tangent at h = 4
        ((8, 1, 0), 12, 3),  # 8 + h has risen by 12 in four years, which is steeper than its tangent
    ],
)
def test_beyond_the_horizon_the_variance_takes_the_steeper_of_its_last_and_its_mean_slope(
    coefficients, at_horizon, slope
):
    variance = added_variance(torch.tensor([coefficients]).double(), 7, 4)
    close(variance[0, 3:], at_horizon + slope * torch.arange(4))


@pytest.mark.parametrize(("counting_share", "excused"), [(0, 0.01), (0.25, 0.015), (0.81, 0.027)])
@pytest.mark.parametrize("beyond", [-0.001, 0.001])
def test_a_shortfall_of_coverage_is_excused_by_the_larger_of_one_point_and_chance_in_counting(
    counting_share, excused, beyond
):
    """Two standard errors of a coverage of 0.9 in 400 cells are 0.03, of which counting explains its share's root.

    The cells come whole, so the nominal level is moved to give the shortfall, which changes that 0.03 by under 2%.
    """
    missed = round(400 * (0.1 + excused))
    level = 1 - missed / 400 + excused + beyond
    needed = torch.where(torch.arange(400) < missed, 2.0, 0.5).double()
    stated, lead = torch.ones_like(needed), torch.ones(400, dtype=torch.long)
    noise = stated * counting_share / (1 - counting_share)
    coefficients = fit_band(needed, stated, noise, lead, 0 * lead, 1, level)[1]
    close(coefficients, [0, 2**2 - 1 if beyond > 0 else 0, 0])
