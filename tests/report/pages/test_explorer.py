import numpy as np
import pandas as pd
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mortorch
from mortorch.report.pages import explorer
from mortorch.report.pages.explorer import Explorer
from mortorch.report.pages.packing import packed
from tests.helpers import unpacked


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.floats(-60, 60) | st.sampled_from([np.nan, -np.inf]), min_size=1, max_size=30))
def test_packed_log_rates_keep_a_tenth_of_a_percent(values):
    np.testing.assert_allclose(unpacked(packed(np.array(values))), values, atol=1.001e-3)


def test_the_panel_holds_every_cell_in_its_place(small):
    data = small.masked(torch.rand(small.grid.shape, generator=torch.Generator().manual_seed(0)) < 0.1)
    forecast = mortorch.fit("lc", data).forecast(5)
    shuffled = forecast.to_frame().sample(frac=1, random_state=0)
    content = Explorer({"lc": shuffled}, data).content()
    rows = [data.populations.index(name) for name in content["populations"]]
    observed = data.rates.log().where(data.mask, np.nan)
    np.testing.assert_allclose(unpacked(content["observed"]), observed[rows].flatten(), atol=1.01e-3)
    (surfaces,) = content["models"][0]["forecasts"]
    for name in ("rate", "lower", "upper"):
        assert surfaces[name]["years"] == list(forecast.years)
        np.testing.assert_allclose(
            unpacked(surfaces[name]), getattr(forecast, name)[rows].log().flatten(), atol=1.01e-3
        )


def test_models_that_do_not_fit_into_the_file_are_named(monkeypatch):
    monkeypatch.setattr(explorer, "_MOST_BYTES_OF_FORECASTS", 1)
    cells = pd.DataFrame({"population": "A", "age": 60, "year": [2000, 2001], "origin": [1999, 2000], "rate": 0.01})
    content = Explorer({"best": cells, "second": cells}).content()
    assert [(model["name"], len(model["forecasts"])) for model in content["models"]] == [("best", 2)]
    assert "second" in content["remark"]
