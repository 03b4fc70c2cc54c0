"""The Cairns-Blake-Dowd model and the models with a cohort effect (Schnürch 2022, sections 2.1.2 and 2.1.3).

In the equations x is the age less the mean age, k a period index and g the cohort effect.
"""

from collections.abc import Sequence
from typing import Literal

from mortorch._utils.arguments import (
    NonNegative,
    checked,
)
from mortorch.models.factor.age_period import AgePeriod
from mortorch.models.factor.age_shape import with_fixed_age_shape
from mortorch.models.factor.model import FactorModel, Fallback, Link
from mortorch.models.factor.structure import Structure, Values
from mortorch.models.factor.terms import AgeShape, AgeTrend, Cohort, Level, Period


@checked("model")
class CBD(FactorModel):
    """k1[t] + x k2[t] (Cairns, Blake and Dowd 2006).

    Args:
        link: "log" for log m, or "logit" for logit q.
    """

    def __init__(self, link: Link = "log") -> None:
        super().__init__([Period(), Period("linear")], link)


class _PolynomialInAge(FactorModel):
    """An index for each power of the age, from 0 up, and a cohort effect, which can mimic the next power."""

    def __init__(self, loadings: Sequence[AgeShape], link: Link, fixed_age_shape: bool) -> None:
        super().__init__([*map(Period, loadings), Cohort()], link)
        self.fixed_age_shape, self._next_power = fixed_age_shape, len(loadings)

    def for_projection(self, structure: Structure, values: Values) -> tuple[Structure, Values]:
        if not self.fixed_age_shape:
            return structure, values
        return with_fixed_age_shape(structure, values, self._next_power)


@checked("model")
class M6(_PolynomialInAge):
    """k1[t] + x k2[t] + g[t - x] (Cairns et al. 2009).

    Args:
        link: "log" for log m, or "logit" for logit q.
        fixed_age_shape: Whether the forecast keeps the curvature of the age profile, for which the parabola in g
            stands, and projects the rest. Otherwise it projects k1, k2 and g as they are.
    """

    def __init__(self, link: Link = "log", fixed_age_shape: bool = True) -> None:
        super().__init__(["constant", "linear"], link, fixed_age_shape)


@checked("model")
class M7(_PolynomialInAge):
    """k1[t] + x k2[t] + (x^2 - mean x^2) k3[t] + g[t - x] (Cairns et al. 2009).

    Args:
        link: "log" for log m, or "logit" for logit q.
        fixed_age_shape: As in `M6`, for the cubic in g.
    """

    def __init__(self, link: Link = "log", fixed_age_shape: bool = False) -> None:
        super().__init__(["constant", "linear", "quadratic"], link, fixed_age_shape)


@checked("model")
class APC(FactorModel):
    """level[x] + k[t] + g[t - x] (Currie 2006).

    Args:
        link: "log" for log m, or "logit" for logit q.
    """

    def __init__(self, link: Link = "log") -> None:
        super().__init__([Level(), Period(), Cohort(stationary=False)], link)


@checked("model")
class APCI(FactorModel):
    """level[x] + age_trend[x] (t - mean t) + k[t] + g[t - x] (Richards et al. 2019).

    Args:
        link: "log" for log m, or "logit" for logit q.
    """

    def __init__(self, link: Link = "log") -> None:
        super().__init__([Level(), AgeTrend(), Period(), Cohort()], link)


@checked("model")
class Plat(FactorModel):
    """level[x] + k1[t] - x k2[t] + max(-x, 0) k3[t] + g[t - x] (Plat 2009).

    Args:
        link: "log" for log m, or "logit" for logit q.
        period_terms: 2 leaves out k3, which serves the young ages.
    """

    def __init__(self, link: Link = "log", period_terms: Literal[2, 3] = 3) -> None:
        periods = [Period(), Period("falling"), Period("young")][:period_terms]
        super().__init__([Level(), *periods, Cohort()], link)


@checked("model")
class RenshawHaberman(FactorModel):
    """level[x] + age_effect[x] k[t] + loading[x] g[t - x] (Renshaw and Haberman 2006).

    Args:
        link: "log" for log m, or "logit" for logit q.
        cohort_loading: Whether the loading is 1 or estimated.
        hunt_villegas: Rules out a linear trend in g, along which the likelihood is nearly flat, for all populations
            or for those named.
        smoothing: The weight of the age effect's squared second differences in the loss.
        fallback: Whether Newton's method adds that constraint for the populations whose free fit does not converge.
    """

    def __init__(
        self,
        link: Link = "log",
        cohort_loading: Literal["constant", "free"] = "constant",
        hunt_villegas: bool | str | Sequence[str] | None = False,
        smoothing: NonNegative = 0.0,
        fallback: bool = True,
    ) -> None:
        if isinstance(hunt_villegas, str):
            hunt_villegas = [hunt_villegas]
        cohort = Cohort(cohort_loading, trend_free=hunt_villegas, stationary=False)
        super().__init__([Level(), AgePeriod(smoothing=smoothing), cohort], link)
        self.hunt_villegas, self.fallback = hunt_villegas, fallback

    def fallback_for(self, populations: Sequence[str]) -> Fallback | None:
        held = self.hunt_villegas or ()
        if not self.fallback or not isinstance(held, Sequence) or set(populations) <= set(held):
            return None
        steadier = self.with_arguments(hunt_villegas=list(dict.fromkeys([*held, *populations])))
        return Fallback(steadier, "the Hunt-Villegas constraint")
