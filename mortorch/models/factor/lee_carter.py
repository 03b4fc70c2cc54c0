"""Named models that treat each population on its own."""

from mortorch.models.factor.age_period import AgePeriod
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.terms import Level


class LeeCarter(FactorModel):
    """log m = level[x] + age_effect[x] period_index[t], with `order` such products (Schnürch 2022, equation 2.1)."""

    def __init__(
        self, method: str = "likelihood", order: int = 1, match_deaths: bool = False, smoothing: float = 0.0
    ) -> None:
        super().__init__([Level(), AgePeriod(order=order, smoothing=smoothing)], "log", method, match_deaths)
