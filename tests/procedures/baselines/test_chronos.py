"""Chronos with a stand-in for its network, which conftest.py sets up, and once with real weights."""

import sys

import pytest
import torch

import mortorch
from mortorch import MortorchError
from mortorch.models import Chronos
from mortorch.procedures.baselines import chronos
from tests.chronos_stand_in import LEVELS, YEARLY_STD, random_walk
from tests.helpers import close, from_log_rates

DEATHS = 200
LEVEL = from_log_rates(torch.full((2, 6, 20), -4.0).double(), exposure=DEATHS * torch.e**4)


def test_observed_bounds_are_the_network_s_and_counting_is_not_added_twice():
    fitted = mortorch.fit("chronos", LEVEL)
    forecast, variance = fitted.forecast(2), YEARLY_STD**2 * torch.tensor([1.0, 2.0]).double()
    assert fitted.summary["pretrained"]
    close(forecast.upper.log(), -4 + 1.959964 * variance.sqrt(), 1e-5)
    close(forecast.sample(4000).log().var(0).mean((0, 1)) / (variance - 1 / DEATHS), 1, 0.06)
    close(forecast.sample_deaths(4000).log().var(0).mean((0, 1)) / variance, 1, 0.06)


def test_the_network_reads_each_country_up_to_its_last_year(small, monkeypatch):
    given = []

    def predict(series, steps):
        given.append(series)
        return random_walk(series, steps)

    monkeypatch.setattr(chronos, "load_network", lambda name: chronos.QuantileNetwork(LEVELS, predict))
    missing = torch.zeros_like(small.mask)
    missing[2:, :, :3] = missing[2:, :, -2:] = missing[0, 4, 10] = missing[0, -1] = True
    mortorch.fit("chronos", small.masked(missing))
    whole, shorter = given
    close(shorter.double(), small.log_rates[2:, :, 3:-2].flatten(0, 1), 1e-6)
    assert whole.isnan().nonzero().tolist() == [[4, 10]]
    assert whole[14].equal(whole[13])


def test_a_forecast_beyond_the_fit_s_horizon_names_the_remedy():
    with pytest.raises(MortorchError, match=r"predicted 3 periods; fit again with model.horizon=4"):
        mortorch.fit(Chronos(horizon=3), LEVEL).forecast(4)


def test_without_the_extra_the_error_says_what_to_install(real_chronos_loader, monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos", None)
    with pytest.raises(MortorchError, match=r"pip install '.\[chronos\]'"):
        real_chronos_loader("amazon/chronos-2")


@pytest.mark.slow
def test_real_weights_give_the_quantiles_of_their_pipeline(real_chronos_loader, small, monkeypatch, tmp_path):
    library = pytest.importorskip("chronos", reason="model=chronos needs the extra 'chronos'")
    monkeypatch.setattr(chronos, "load_network", real_chronos_loader)
    name = "amazon/chronos-bolt-tiny"
    pipeline = library.BaseChronosPipeline.from_pretrained(name)
    theirs, _ = pipeline.predict_quantiles(small.log_rates.flatten(0, 1).float(), 5, [0.1, 0.5, 0.9])
    pipeline.model.save_pretrained(tmp_path / "weights")
    for source in (name, str(tmp_path / "weights")):
        ours = mortorch.fit(Chronos(source), small).forecast(5).quantiles([0.1, 0.5, 0.9])
        close(ours.log().flatten(1, 2).movedim(0, -1), theirs.double(), 1e-4)
    with pytest.raises(MortorchError, match="cannot be loaded as a Chronos model"):
        mortorch.fit(Chronos(str(tmp_path)), small)
