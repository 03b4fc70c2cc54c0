"""The Cairns-Blake-Dowd model and the models with a cohort effect (thesis 2.1.2 and 2.1.3).

In the equations x is the age less the mean age, k a period index and g the cohort effect.
"""

from mortorch.errors import check_choice
from mortorch.models.factor.age_period import AgePeriod
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.terms import AgeTrend, Cohort, Level, Period


class CBD(FactorModel):
    """k1[t] + x k2[t]"""

    def __init__(self, link: str = "log") -> None:
        super().__init__([Period(), Period("linear")], link)


class M6(FactorModel):
    """k1[t] + x k2[t] + g[t - x]"""

    def __init__(self, link: str = "log") -> None:
        super().__init__([Period(), Period("linear"), Cohort()], link)


class M7(FactorModel):
    """k1[t] + x k2[t] + (x^2 - mean x^2) k3[t] + g[t - x]"""

    def __init__(self, link: str = "log") -> None:
        super().__init__([Period(), Period("linear"), Period("quadratic"), Cohort()], link)


class APC(FactorModel):
    """level[x] + k[t] + g[t - x]"""

    def __init__(self, link: str = "log") -> None:
        super().__init__([Level(), Period(), Cohort(stationary=False)], link)


class APCI(FactorModel):
    """level[x] + age_trend[x] (t - mean t) + k[t] + g[t - x]"""

    def __init__(self, link: str = "log") -> None:
        super().__init__([Level(), AgeTrend(), Period(), Cohort()], link)


class Plat(FactorModel):
    """level[x] + k1[t] - x k2[t] + max(-x, 0) k3[t] + g[t - x]; without k3 for `period_terms=2`."""

    def __init__(self, link: str = "log", period_terms: int = 3) -> None:
        check_choice("model.period_terms", period_terms, (2, 3))
        periods = [Period(), Period("falling"), Period("young")][:period_terms]
        super().__init__([Level(), *periods, Cohort()], link)


class RenshawHaberman(FactorModel):
    """level[x] + age_effect[x] k[t] + loading[x] g[t - x], with a "constant" or "free" loading.

    The likelihood is nearly flat along a linear trend in g. `hunt_villegas` rules that trend out.
    """

    def __init__(
        self, link: str = "log", cohort_loading: str = "constant", hunt_villegas: bool = False, smoothing: float = 0.0
    ) -> None:
        check_choice("model.cohort_loading", cohort_loading, ("constant", "free"))
        cohort = Cohort(cohort_loading, trend_free=hunt_villegas, stationary=False)
        super().__init__([Level(), AgePeriod(smoothing=smoothing), cohort], link)
