import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import mortorch
from mortorch import models, procedures
from mortorch.procedures.clustering.divisive import Ratios, divide
from mortorch.procedures.clustering.likelihood_ratio import log_survival
from tests.helpers import from_log_rates, randn


def planted(clusters, seed=0):
    effects = torch.stack([torch.linspace(1.5, 0.5, 8), torch.linspace(0.5, 1.5, 8)]).double()[clusters]
    index = (0.01 * randn(len(clusters), 25, seed=seed) - 0.03).cumsum(-1)
    return from_log_rates(-4 + effects[..., None] * index[:, None], seed=seed)


@pytest.mark.parametrize(
    "search",
    [procedures.KMeansCAE(), procedures.KMeansCAE(2, criterion="validation")]
    + [procedures.LikelihoodRatioCAE(linkage) for linkage in ("single", "complete", "average")],
)
def test_planted_clusters_are_found(search):
    assert mortorch.fit(search, planted([0, 1, 1, 0, 1])).tables()["clusters"].cluster.tolist() == [1, 2, 2, 1, 2]


def test_fuzzy_search_finds_two_clusters_and_their_members():
    fitted = mortorch.fit(procedures.FuzzySearch(), planted([0, 1, 1, 0, 1]))
    weights = fitted.tables()["memberships"].query("cluster == 1").weight
    assert fitted.summary["k"] == 2
    assert weights.tolist() == pytest.approx([1, 0, 0, 1, 0], abs=0.03)


def test_validation_scores_come_from_a_fit_without_those_years():
    data = planted([0, 1, 1])
    search = mortorch.fit(procedures.KMeansCAE(criterion="validation", validation_years=5), data).tables()["search"]
    early = mortorch.fit(models.CAE(), data.select(years=(1980, 1999)))
    assert search.validation[0] == pytest.approx(mortorch.score(early.forecast(5), data)["mse"])
    assert search.chosen.idxmax() == search.validation.idxmin()


def test_the_statistic_is_chi_square_under_a_common_age_effect():
    tests = procedures.age_effect_tests(planted([0] * 40))
    disjoint = tests[(tests["first"].str[1:].astype(int) + 20) == tests["second"].str[1:].astype(int)]
    assert stats.kstest(disjoint.statistic, "chi2", (7,)).pvalue > 0.05
    adjusted = np.minimum(stats.chi2.sf(tests.statistic, 7) * 780, 1)
    assert stats.chi2.sf(tests.adjusted_statistic, 7) == pytest.approx(adjusted)


@pytest.mark.parametrize("statistic", [50.0, 999.0, 1001.0, 2e4])
def test_log_survival_does_not_underflow(statistic):
    terms = [k * math.log(statistic / 2) - math.lgamma(k + 1) for k in range(17)]  # exact for 34 degrees
    assert log_survival(np.array(statistic), 34) == pytest.approx(special.logsumexp(terms) - statistic / 2)


def test_division_goes_on_with_the_unclustered_populations():
    def ratios(members):
        fits = torch.tensor([0.9 if name[0] == members[0][0] else 0.1 for name in members])
        return Ratios(fits, fits, fits)

    assert divide(["a1", "b1", "a2", "c1", "b2"], ratios, 0.5, 1.1) == (
        [["a1", "a2"], ["b1", "b2"], ["c1"]],
        ["a1", "a2", "b1", "b2"],
    )
