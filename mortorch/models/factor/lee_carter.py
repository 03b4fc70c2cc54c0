"""The Lee-Carter model, which treats each population by itself."""

from mortorch._utils.arguments import (
    Count,
    NonNegative,
    checked,
)
from mortorch.models.factor.age_period import AgePeriod
from mortorch.models.factor.model import FactorModel, Method
from mortorch.models.factor.terms import Level


@checked("model")
class LeeCarter(FactorModel):
    """The model of Lee and Carter (1992); see Schnürch (2022), equation 2.1.

        log m[x, t] = level[x] + age_effect[x] period_index[t]

    Args:
        method: "likelihood" minimises the loss over all parameters; "svd" and "cpca" are least squares in closed
            form.
        order: The number of products of an age effect and a period index.
        match_deaths: Whether to refit the period indices to each year's total deaths, as Lee and Carter do.
        smoothing: The weight of the age effect's squared second differences in the loss.
    """

    def __init__(
        self, method: Method = "likelihood", order: Count = 1, match_deaths: bool = False, smoothing: NonNegative = 0.0
    ) -> None:
        super().__init__([Level(), AgePeriod(order=order, smoothing=smoothing)], "log", method, match_deaths)
