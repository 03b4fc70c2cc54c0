"""The locally coherent model of Guibert, Loisel, Lopez and Piette (2020)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from mortorch._utils.arguments import (
    check_argument,
    checked,
)
from mortorch.data import MortalityData
from mortorch.dynamics import AR1, VAR, Dynamics
from mortorch.errors import MortorchError
from mortorch.models.factor.multi_population import LiLee
from mortorch.models.factor.sharing import Sharing
from mortorch.models.factor.structure import Structure, Switch


@checked("model")
class LocallyCoherent(LiLee):
    """A Li-Lee model for each group, with a VAR on the groups' trends and correlated AR(1) deviations.

    See Guibert, Loisel, Lopez and Piette (2020).

    Args:
        groups: Which populations share a common factor: "individual", "common", "country", "region", "subregion",
            "sex", or lists of names.
        switches: Each is {"population": p, "year": T, "to": q}: after the forecast year T, p follows the trend of q's
            original group, from the level that it has reached.
    """

    def __init__(self, groups: Sharing = "country", switches: Sequence[Mapping[str, Any]] = ()) -> None:
        super().__init__("svd", "exposure", groups)
        for switch in switches:
            if set(switch) != {"population", "year", "to"}:
                raise MortorchError(f"each of model.switches has the keys population, year and to, not {switch!r}")
            check_argument("each year in model.switches", switch["year"], int)
        self.switches = sorted(switches, key=lambda switch: switch["year"])

    def default_dynamics(self) -> dict[str, Dynamics]:
        return {"trend": VAR(), "deviation": AR1(constant=False, correlation="full")}

    def with_switches(self, switches: Sequence[Mapping[str, Any]]) -> Self:
        return self.with_arguments(switches=switches)

    def lay_on(self, data: MortalityData) -> Structure:
        structure = super().lay_on(data)
        effect, index = self.terms[1].products()[0]
        original = structure.effects[index].groups.index.tolist()
        current, switches = list(original), []
        for switch in self.switches:
            row, other = (data.grid.locate([switch[key]])[1][0][0] for key in ("population", "to"))
            if switch["year"] <= data.years[-1]:
                raise MortorchError(
                    f"a switch needs a year after the data's last, {data.years[-1]}, not {switch['year']!r}"
                )
            position = (switch["year"] - data.years[0]) // data.grid.year_step
            switches.append(Switch(row, position, effect, index, current[row], original[other]))
            current[row] = original[other]
        return replace(structure, switches=tuple(switches))
