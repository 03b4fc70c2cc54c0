import pytest
import torch

import mortorch
from mortorch import Intervals, MortorchError, actuarial, models, procedures
from mortorch.dynamics import AR1, VAR, RandomWalk
from tests.helpers import close, from_log_rates

EUROPE = "AUT BEL CHE DEUTW DNK ESP FIN FRATNP IRL ITA LUX NLD NOR PRT SWE GBR_NP".split()
TABLE_1 = [
    "DEUTW_male BEL_male FRATNP_male GBR_NP_female PRT_male ESP_male",
    "NOR_male NLD_male SWE_male",
    "GBR_NP_male ITA_male AUT_male LUX_male IRL_male",
    "NOR_female NLD_female SWE_female",
    "DNK_male DNK_female",
    "PRT_female FIN_male AUT_female IRL_female CHE_male LUX_female",
    "DEUTW_female BEL_female",
    "FRATNP_female CHE_female FIN_female ITA_female ESP_female",
]


@pytest.mark.parametrize(("groups", "border"), [("individual", models.LeeCarter("svd")), ("common", models.LiLee())])
def test_the_border_cases_are_lee_carter_and_li_lee(small, groups, border):
    settings = {"dynamics": VAR(0, correlation="independent"), "deviation_dynamics": AR1()}
    ours, theirs = mortorch.fit(models.LocallyCoherent(groups), small, **settings), mortorch.fit(border, small)
    assert ours.summary["n_parameters"] == theirs.summary["n_parameters"]
    close(ours.forecast(10).rate, theirs.forecast(10).rate)
    close(ours.forecast(10).sample(20_000).log().std(0) / theirs.forecast(10).log_std, 1, 0.015)


def test_a_switch_changes_the_slope_and_not_the_level(small):
    fitted = mortorch.fit(models.LocallyCoherent(), small, dynamics=RandomWalk())
    switched = fitted.switching([{"population": small.populations[0], "year": 2013, "to": small.populations[2]}])
    change = (switched.forecast(8).rate / fitted.forecast(8).rate).log()
    slopes = fitted.values["age_effect_1"] * fitted.values["period_index_1"].diff().mean(1, True)
    close(change[0], (slopes[1] - slopes[0])[:, None] * (torch.arange(2010, 2018) - 2013).clamp(min=0))
    close(change[1:], 0)
    paths = [model.forecast(8).sample(5) for model in (fitted, switched)]
    assert torch.equal(paths[0][..., :4], paths[1][..., :4])
    assert (paths[0][:, 0, :, 4:] != paths[1][:, 0, :, 4:]).all()


def test_any_clustering_plugs_in(small):
    clustering = procedures.KMeansCAE(2)
    fitted = mortorch.fit(procedures.ClusteredCoherence(clustering), small, dynamics=RandomWalk())
    assert fitted.tables()["clusters"].equals(mortorch.fit(clustering, small).tables()["clusters"])
    assert len(fitted.values["period_index_1"]) == 2
    with pytest.raises(MortorchError, match="finds no clusters"):
        mortorch.fit(procedures.ClusteredCoherence(models.CBD()), small)


def test_guiberts_tables(hmd):
    data = hmd.select(countries=EUROPE, ages=(45, 90), years=(1960, 2014))
    candidates = models.LeeCarter("svd"), models.LiLee(), models.LocallyCoherent(), procedures.ClusteredCoherence()
    fits = [mortorch.fit(model, data, intervals=Intervals(drift=False)) for model in candidates]
    groups = fits[3].tables()["clusters"].groupby("cluster").population.agg(frozenset)
    assert set(groups) == {frozenset(names.split()) for names in TABLE_1}
    pensions = actuarial.Portfolio([actuarial.Holding(actuarial.Annuity(60, 31, interest=0.01), 100)])
    found = [actuarial.capital(pensions, fitted.forecast(31), 3000) for fitted in fits]
    assert [result.provision for result in found] == pytest.approx([67513, 67577, 67675, 67485], rel=0.003)
    assert [result.scr for result in found[:2]] == pytest.approx([547, 2014], rel=0.15)
    assert all(found[0].scr < result.scr < found[1].scr for result in found[2:])


def test_the_pre_analysis_ignores_levels_and_finds_an_odd_trend():
    slopes, levels = torch.tensor([-0.02, -0.021, 0.01, -0.019]), torch.tensor([-5.0, -3, -4, -4])
    data = from_log_rates((levels[:, None] + slopes[:, None] * torch.arange(30))[:, None].double().expand(-1, 5, -1))
    assert procedures.trend_map(data).cluster.tolist() == [1, 1, 2, 1]
