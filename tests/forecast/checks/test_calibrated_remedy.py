import mortorch
from mortorch.models import Calibrated, LeeCarter


def test_a_calibrated_model_is_told_its_own_setting_for_the_years():
    data = mortorch.simulate(years=(1900, 2019)).select(["simulated_A_male"], ages=(60, 70))
    (failure,) = mortorch.fit(Calibrated(LeeCarter(), 2, 1), data).forecast(2).checks
    assert "intervals.conformal.last_years" in failure.remedy
    assert not mortorch.fit(Calibrated(LeeCarter(), 2, 1, last_years=30), data).forecast(2).checks
