import pytest
import torch

import mortorch
from mortorch import actuarial, models
from mortorch.evaluation.scores.scenarios import score_scenarios


def test_own_scenarios_are_averaged_weighted_and_taken_at_their_worst(small):
    forecast = mortorch.fit(models.LeeCarter(), small).forecast(10)
    futures = {
        name: actuarial.scenario(small, torch.full((10,), rate)) for name, rate in (("usual", 0.015), ("rising", -0.02))
    }
    table = score_scenarios(forecast, futures, {"usual": 3, "rising": 1}).set_index("scenario")
    assert table.mae["weighted"] == pytest.approx(0.75 * table.mae["usual"] + 0.25 * table.mae["rising"])
    assert table.mae["average"] == pytest.approx(table.mae[:2].mean())
    assert table.loc["worst case", ["bias", "picp"]].equals(table.loc["rising", ["bias", "picp"]])


def test_the_released_paths_give_the_same_function():
    from mortorch.actuarial.scenarios import score_scenarios as released

    assert released is actuarial.score_scenarios is score_scenarios
    assert "score_scenarios" in set(actuarial.__all__) & set(dir(actuarial))
