import pytest

import mortorch
from mortorch.report import age_profiles


def test_each_lead_is_drawn_beside_its_observed_year(small):
    forecast, name = mortorch.fit("lc", small.select(years=(1980, 2005))).forecast(10), small.populations[1]
    (axis,) = age_profiles({"LC": forecast}, name, [2, 10], small).axes
    near, observed, far = (list(line.get_ydata()) for line in axis.lines)
    assert near == pytest.approx(forecast.rate[1, :, 1].tolist())
    assert far == pytest.approx(forecast.rate[1, :, 9].tolist())
    assert observed == pytest.approx(small.rates[1, :, small.years.index(2007)].tolist())
    assert axis.get_legend_handles_labels()[1] == ["2007", "2015"]
    with pytest.raises(mortorch.MortorchError, match="a lead of LC must be one of"):
        age_profiles({"LC": forecast}, name, [11])
