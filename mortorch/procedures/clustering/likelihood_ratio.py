"""The likelihood-ratio test of equal age effects, and the clustering built on it (Schnürch 2022, section 3.1.3)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from operator import itemgetter
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import scipy
import torch
from numpy.typing import NDArray

from mortorch._utils.arguments import AtLeast, Count, Share, checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing, warn
from mortorch.models import CAE, FactorModel, LeeCarter
from mortorch.models.declaration import DataNeeds, Declaration
from mortorch.procedures.search import Candidates, Criterion, Search, Setting, clusters_of
from mortorch.training.factor.estimation import estimate, problem_of
from mortorch.training.factor.newton.problem import Problem
from mortorch.training.fitted import Findings
from mortorch.training.losses import Poisson
from mortorch.training.options import Options

Array = NDArray[np.float64]
LEVELS = (5e-2, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
_CELLS_AT_ONCE = 2_000_000


def log_survival(statistic: Array, freedom: int) -> Array:
    """log P(chi-square > statistic), also where the probability underflows."""
    a, x = freedom / 2, np.maximum(statistic / 2, 300)
    tail = a * np.log(x) - x + np.log(scipy.special.hyperu(1, 1 + a, x)) - scipy.special.gammaln(a)
    return np.asarray(np.where(statistic > 1000, tail, scipy.stats.chi2.logsf(np.minimum(statistic, 1000), freedom)))


@checked()
def age_effect_tests(data: MortalityData, options: Options | None = None) -> pd.DataFrame:
    """For each pair of populations, the test of a common Lee-Carter age effect against individual ones.

    `adjusted_statistic` is the statistic whose p-value is the Bonferroni-adjusted one.

    Args:
        data: Deaths and exposures of at least two populations.
        options: The cell weights and the solver's settings. The loss is always Poisson's.
    """
    options = replace(options or Options(), loss=Poisson())
    data.require_exposure("the likelihood-ratio test")
    if min(data.grid.shape[:2]) < 2:
        raise MortorchError("the likelihood-ratio test needs at least two populations and two ages")
    observed, alone = options.observations(data), LeeCarter()
    singles = problem_of(alone.lay_on(data), observed.map(lambda values: values[None]), options)
    single = estimate(alone, singles, options)
    observed = singles.observed.map(lambda values: values[0])  # both fits must see the same deaths
    misfit = (Poisson()(singles.structure.log_rates(single.values)[0], observed) * observed.weight).sum((1, 2))
    pairs = torch.tensor(list(combinations(range(len(misfit)), 2)), device=misfit.device)
    structure, joint, converged = CAE().lay_on(data.select(data.populations[:2])), [], []
    for part in pairs.split(max(1, _CELLS_AT_ONCE // structure.mask.numel())):
        problem = Problem.of(structure, Poisson(), observed.map(itemgetter(part)))
        solution = estimate(CAE(), problem, options)
        joint.append(problem.objective(solution.values))
        converged.append(solution.converged[:, 0] & single.converged[0, part].all(1))
    statistic, freedom = (2 * (torch.cat(joint) - misfit[pairs].sum(1))).clamp(min=0).cpu().numpy(), len(data.ages) - 1
    log_p = log_survival(statistic, freedom)
    adjusted = np.minimum(log_p + math.log(len(pairs)), 0)
    low, high = np.zeros_like(statistic), statistic
    for _ in range(50):
        middle = (low + high) / 2
        above = log_survival(middle, freedom) > adjusted
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    first, second = np.array(data.populations)[pairs.cpu().numpy().T]
    table = pd.DataFrame({"first": first, "second": second, "statistic": statistic, "log_p": log_p})
    table = table.assign(adjusted_log_p=adjusted, adjusted_statistic=low, converged=torch.cat(converged).tolist())
    if not table["converged"].all():
        failed = table[~table["converged"]]
        warn(f"the fits behind the tests of {listing(failed['first'] + '/' + failed['second'])} did not converge")
    return table


def merges(tree: Array) -> list[dict[str, float]]:
    """A scipy linkage matrix as the rows of a table."""
    return [dict(zip(("first", "second", "distance", "size"), row, strict=True)) for row in tree.tolist()]


@checked("model")
class LikelihoodRatioCAE(Search):
    """Cuts the tree of adjusted test statistics at the critical value of each significance level.

    Args:
        linkage: How the distance of two clusters follows from those of their populations.
        levels: The significance levels that the search tries.
        criterion: "bic", or "validation" for the error of a forecast of the last training years.
        validation_years: How many years "validation" holds out.
    """

    def __init__(
        self,
        linkage: Literal["single", "complete", "average"] = "average",
        levels: Annotated[Sequence[Share], AtLeast(1)] = LEVELS,
        criterion: Criterion = "bic",
        validation_years: Count = 10,
    ) -> None:
        super().__init__(criterion, validation_years)
        self.linkage, self.levels = linkage, levels

    def declaration(self) -> Declaration:
        return replace(super().declaration(), data=DataNeeds(exposure=True))

    def examples(self) -> tuple[FactorModel, ...]:
        return (CAE(),)

    def candidates(self, data: MortalityData, options: Options) -> tuple[Candidates, Findings]:
        if min(data.grid.shape[:2]) < 2:
            return {(("level", self.levels[0]),): CAE(clusters=[list(data.populations)])}, {}
        tests = age_effect_tests(data, options)
        tree = scipy.cluster.hierarchy.linkage(tests["adjusted_statistic"].to_numpy(), self.linkage)
        candidates: dict[Setting, FactorModel] = {}
        for level in self.levels:
            labels = scipy.cluster.hierarchy.fcluster(tree, scipy.stats.chi2.isf(level, len(data.ages) - 1), "distance")
            candidates[(("level", level),)] = CAE(clusters=clusters_of(labels.tolist(), data.populations))
        return candidates, {"pairwise_tests": tests.to_dict("records"), "dendrogram": merges(tree)}
