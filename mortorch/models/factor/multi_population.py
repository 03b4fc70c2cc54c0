"""Named models in which populations share effects (Schnürch 2022, sections 2.2 and 3.1)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

from mortorch._utils.arguments import (
    Count,
    NonNegative,
    checked,
)
from mortorch.errors import warn
from mortorch.models.declaration import DataNeeds, Declaration
from mortorch.models.factor.age_period import AgePeriod, Pooling
from mortorch.models.factor.membership import farthest_apart
from mortorch.models.factor.mixtures import FuzzyAgePeriod, Identification, ThreeWay
from mortorch.models.factor.model import FactorModel, Method
from mortorch.models.factor.sharing import Sharing
from mortorch.models.factor.structure import Values
from mortorch.models.factor.terms import Level


@checked("model")
class CAE(FactorModel):
    """The common age effect model of Kleinow (2015).

        log m[p, x, t] = level[p, x] + age_effect[x] period_index[p, t]

    Args:
        method: "likelihood" minimises the loss over all parameters; "svd" and "cpca" are least squares in closed
            form.
        order: The number of products of an age effect and a period index.
        clusters: Which populations share an age effect, as in CAE(k, C): "individual", "common", "country", "region",
            "subregion", "sex", or lists of names.
        common_level: Whether a cluster shares the level too.
        smoothing: The weight of the age effect's squared second differences in the loss.
    """

    def __init__(
        self,
        method: Method = "likelihood",
        order: Count = 1,
        clusters: Sharing = "common",
        common_level: bool = False,
        smoothing: NonNegative = 0.0,
    ) -> None:
        level = Level(clusters if common_level else "individual")
        super().__init__([level, AgePeriod(age=clusters, order=order, smoothing=smoothing)], method=method)


@checked("model")
class FuzzyCAE(FactorModel):
    """The common age effect model with fuzzy clusters (Schnürch 2022, section 3.1.4).

        log m[p, x, t] = level[p, x] + (sum over l of membership[p, l] cluster_effect[l, x]) period_index[p, t]

    Args:
        k: The number of clusters.
        identification: "nnvm" for memberships that are not negative, or "imi"; see `FuzzyAgePeriod`.
        prototypes: The k populations that have a cluster to themselves under "imi"; by default those whose Lee-Carter
            age effects differ most.
    """

    def __init__(
        self, k: Count = 2, identification: Identification = "nnvm", prototypes: Sequence[str] | None = None
    ) -> None:
        super().__init__([Level(), FuzzyAgePeriod(k, identification, prototypes)])
        self.k = k

    def declaration(self) -> Declaration:
        return replace(super().declaration(), data=DataNeeds(least_populations=self.k))

    def settled_on(self, populations: Sequence[str], individual_fits: Callable[[], Values]) -> Self:
        """Schnürch (2022) takes as prototypes the populations whose Lee-Carter age effects differ most."""
        given = self.arguments()
        if given["identification"] == "nnvm" and given["k"] > 2:
            warn("for k > 2 the NNVM memberships are found numerically, and their uniqueness is unproven")
        if given["identification"] != "imi" or given["prototypes"] or given["k"] > len(populations):
            return self
        rows = farthest_apart(individual_fits()["age_effect"], given["k"])
        return self.with_arguments(prototypes=[populations[row] for row in rows.tolist()])


@checked("model")
class CommonFactor(FactorModel):
    """The common factor model of Li and Lee (2005).

        log m[p, x, t] = level[p, x] + age_effect[x] period_index[t]

    Args:
        method: "likelihood" minimises the loss over all parameters; "svd" and "cpca" are least squares in closed
            form.
        pooling: Whether an SVD takes a shared index from the mean of the log rates ("equal") or from the rates of the
            pooled populations ("exposure").
        groups: Which populations share a common factor: "individual", "common", "country", "region", "subregion",
            "sex", or lists of names.
    """

    def __init__(self, method: Method = "likelihood", pooling: Pooling = "equal", groups: Sharing = "common") -> None:
        super().__init__([Level(), AgePeriod(groups, groups, pooling=pooling)], method=method)


@checked("model")
class JointKappa(FactorModel):
    """The joint-k model of Carter and Lee (1992).

        log m[p, x, t] = level[p, x] + age_effect[p, x] period_index[t]

    Args:
        method: "likelihood" minimises the loss over all parameters; "svd" and "cpca" are least squares in closed
            form.
        pooling: Whether an SVD takes a shared index from the mean of the log rates ("equal") or from the rates of the
            pooled populations ("exposure").
    """

    def __init__(self, method: Method = "likelihood", pooling: Pooling = "equal") -> None:
        super().__init__([Level(), AgePeriod("individual", "common", pooling=pooling)], method=method)


@checked("model")
class LiLee(FactorModel):
    """The augmented common factor (ACF) model of Li and Lee (2005).

        log m[p, x, t] = level[p, x] + age_effect_1[x] period_index_1[t] + age_effect_2[p, x] period_index_2[p, t]

    The second index reverts to its mean, so that the populations of a group do not diverge.

    Args:
        method: "likelihood" minimises the loss over all parameters; "svd" and "cpca" are least squares in closed
            form.
        pooling: Whether an SVD takes a shared index from the mean of the log rates ("equal") or from the rates of the
            pooled populations ("exposure").
        groups: Which populations share a common factor: "individual", "common", "country", "region", "subregion",
            "sex", or lists of names.
        without_specific: Populations that get no second factor. Nor does one that is alone in its group.
    """

    def __init__(
        self,
        method: Method = "svd",
        pooling: Pooling = "exposure",
        groups: Sharing = "common",
        without_specific: Sequence[str] = (),
    ) -> None:
        specific = AgePeriod(role="deviation", within=groups, without=tuple(without_specific))
        super().__init__([Level(), AgePeriod(groups, groups, pooling=pooling), specific], method=method)


@checked("model")
class TwoTierACF(FactorModel):
    """Li-Lee with a further factor for each group g (Schnürch 2022, equation 2.23).

        log m[p, x, t] = level[p, x] + age_effect_1[x] period_index_1[t] + age_effect_2[g, x] period_index_2[g, t]
                         + age_effect_3[p, x] period_index_3[p, t]

    Args:
        method: "likelihood" minimises the loss over all parameters; "svd" and "cpca" are least squares in closed
            form.
        pooling: Whether an SVD takes a shared index from the mean of the log rates ("equal") or from the rates of the
            pooled populations ("exposure").
        tier: The groups: "individual", "common", "country", "region", "subregion", "sex", or lists of names.
    """

    def __init__(self, method: Method = "svd", pooling: Pooling = "equal", tier: Sharing = "country") -> None:
        factors = [
            AgePeriod("common", "common", pooling=pooling),
            AgePeriod(tier, tier, role="deviation", pooling=pooling),
            AgePeriod(role="deviation", within=tier),
        ]
        super().__init__([Level(), *factors], method=method)


@checked("model")
class ThreeWayLeeCarter(FactorModel):
    """Lee-Carter with a factor for the population (Schnürch 2022, equation 2.31).

    log m[p, x, t] = level[p, x] + age_effect[x] period_index[t] population_effect[p]
    """

    def __init__(self) -> None:
        super().__init__([Level(), ThreeWay()])
