"""The classical family on real data, against gnm, glm and independent fits."""

import pytest
import torch

import mortorch
from mortorch import models, procedures
from mortorch.data.readers.hmd.reader import without_overlaps
from tests.helpers import TEN

K_MEANS = [["AUS", "CAN", "GBR_NP", "NZL_NP", "USA"], ["AUT"], ["CHE", "FRATNP", "SWE"], ["DNK"]]


def ten(hmd, ages=(53, 87), years=(1948, 1987)):
    return hmd.select(countries=TEN, sexes=["male"], ages=ages, years=years)


def groups(table):
    return sorted(sorted(name[:-5] for name in names) for _, names in table.groupby("cluster")["population"])


def fuzzy_groups(fitted):
    return groups(fitted.tables()["memberships"].sort_values("weight").drop_duplicates("population", keep="last"))


@pytest.mark.parametrize(
    ("model", "parameters", "likelihood", "mae", "young"),
    [
        (models.CAE(), 774, -91290.00, 6.655, -74512.97),
        (models.CAE(clusters=K_MEANS), 876, -87582.25, 6.634, None),
        (models.FuzzyCAE(2), 816, -87969.24, 6.350, -70277.96),
        (models.FuzzyCAE(3), 856, -87334.78, 6.737, -69597.42),
        (models.FuzzyCAE(4), 894, -87045.85, 6.694, None),
    ],
)
def test_clustering_paper(hmd, model, parameters, likelihood, mae, young):
    fitted = mortorch.fit(model, ten(hmd))
    assert (fitted.summary["n_parameters"], fitted.summary["converged"]) == (parameters, True)
    assert fitted.summary["log_likelihood"] == pytest.approx(likelihood, abs=0.01)
    assert mortorch.score(fitted.forecast(20), ten(hmd, years=(1988, 2007)))["mae"] * 1e3 == pytest.approx(
        mae, abs=6e-4
    )
    if young:
        assert mortorch.fit(model, ten(hmd, (18, 52))).summary["log_likelihood"] == pytest.approx(young, abs=0.01)


def test_common_principal_components(hmd):
    assert mortorch.fit(models.CAE("cpca"), ten(hmd)).summary["bic"] == pytest.approx(-78483, abs=1)


def test_searches_find_the_papers_groups(hmd):
    assert groups(mortorch.fit(procedures.KMeansCAE(), ten(hmd)).tables()["clusters"]) == K_MEANS
    young = ten(hmd, (18, 52))
    assert groups(mortorch.fit(procedures.DivisiveACF(), young).tables()["clusters"]) == [
        ["AUS", "AUT", "CAN", "CHE", "FRATNP", "GBR_NP", "USA"], ["DNK"], ["NZL_NP"], ["SWE"]
    ]  # fmt: skip
    assert fuzzy_groups(mortorch.fit(models.FuzzyCAE(2), young)) == [
        ["AUS", "CAN", "CHE", "NZL_NP", "USA"], ["AUT", "DNK", "FRATNP", "GBR_NP", "SWE"]
    ]  # fmt: skip
    assert [mortorch.fit(procedures.FuzzySearch(), data).summary["k"] for data in (ten(hmd), young)] == [4, 3]


def test_fuzzy_groups_are_the_papers_but_for_denmark_which_the_data_cannot_place(hmd):
    fitted = mortorch.fit(models.FuzzyCAE(2), ten(hmd))
    assert fuzzy_groups(fitted) == [K_MEANS[0], ["AUT", "CHE", "DNK", "FRATNP", "SWE"]]

    def danish_likelihood(weight):
        effect = weight * fitted.values["cluster_effect_1"][0] + (1 - weight) * fitted.values["cluster_effect_2"][0]
        model = models.FactorModel([models.Level(), models.Period(effect.tolist())])
        return mortorch.fit(model, ten(hmd).select(["DNK_male"])).summary["log_likelihood"]

    # The published fit stops 14 short of the maximum.
    assert 0 < danish_likelihood(fitted.values["membership_1"][4, 0]) - danish_likelihood(0.51) < 1


def test_likelihood_ratio_clusters(hmd):
    fitted = mortorch.fit(procedures.LikelihoodRatioCAE(), ten(hmd))
    assert [names for names in groups(fitted.tables()["clusters"]) if len(names) > 1] == [
        ["AUS", "NZL_NP"],
        ["CHE", "SWE"],
    ]
    assert fitted.summary["bic"] == pytest.approx(183363, abs=0.6)
    tests = fitted.tables()["pairwise_tests"].set_index(["first", "second"])
    assert tests.loc[("FRATNP_male", "GBR_NP_male"), "statistic"] == pytest.approx(2094, abs=0.6)


@pytest.mark.parametrize(
    ("model", "likelihood", "parameters"),
    [
        (models.APC(), -12724.390, 168),
        (models.APCI(), -10979.875, 201),
        (models.RenshawHaberman(), -10902.649, 203),
        (models.Plat(), -10582.202, 267),
        (models.CBD(), -20218.021, 102),
        (models.M6(), -11158.311, 185),
        (models.M7(), -10646.775, 235),
    ],
)
def test_single_populations(hmd, model, likelihood, parameters):
    summary = mortorch.fit(model, hmd.select(["GBRTENW_male"], ages=(55, 89), years=(1961, 2011))).summary
    assert summary["log_likelihood"] == pytest.approx(likelihood, abs=0.002)
    assert (summary["n_parameters"], summary["converged"]) == (parameters, True)


@pytest.mark.parametrize(
    ("model", "ages", "share", "doubling"),
    [
        (models.LeeCarter(), (0, 100), 1, 1),
        (models.RenshawHaberman(hunt_villegas=True), (55, 89), 0.95, 1),
        (models.M7(), (55, 89), 1, 13),
        (models.M7(fixed_age_shape=True), (55, 89), 1, 0),
    ]
    + [(model(), (55, 89), 1, 0) for model in (models.CBD, models.APC, models.APCI, models.M6, models.Plat)],
)
def test_all_88_populations_over_their_last_50_years(hmd, model, ages, share, doubling):
    data = hmd.select(countries=without_overlaps(hmd.grid.countries), ages=ages)
    data = data.masked(torch.arange(len(data.years)) <= data.last_observed[:, None, None] - 50)
    fitted = mortorch.fit(model, data)
    assert len(fitted.summary.get("not_converged", [])) <= 88 * (1 - share)
    forecast = fitted.forecast(30)
    table = forecast.to_frame()
    assert table.population.nunique() == 88
    assert (table.lower <= table.upper).all()
    assert table.rate.between(1e-7, 1.2 if ages[1] == 100 else 0.6).all()
    last_fitted = fitted.log_rates[torch.arange(88), :, fitted.data.last_observed]
    factor = forecast.rate[..., -1] / last_fitted.exp()
    assert (factor.amax(1) > 2).sum() <= doubling
    assert factor.min() > 0.01
    assert 0.5 < factor.median() < 0.8  # a typical rate falls by 0.7% to 2.3% a year
