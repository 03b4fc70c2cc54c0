"""What an update finds."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

START, END = "last value", "new value"
ABOUT_THE_DEATHS = "Deaths in the new years, against those that last year's model expects after the revisions."


class Step(NamedTuple):
    part: str
    meaning: str


STEPS = {
    START: Step(START, ""),
    "revaluation": Step("model", "last year's predictor, valued again with today's code and tables"),
    "refit": Step("model", "a new fit to last year's data"),
    "revisions": Step("revisions", "revised data of earlier years"),
    "as forecast": Step("model", "a refit with new years that come as forecast"),
    "experience": Step("experience", "their actual deaths in place of the expected ones"),
    "window": Step("model", "another first year of the data, or another open age"),
    "model": Step("model", "another model or other settings"),
    "basis": Step("model", "another closing, adjustment or transform of the forecast"),
    "terms": Step("terms", "other terms of what is valued"),
    "time": Step("time", "the same ages, valued for the later year"),
    END: Step(END, ""),
}
"""In the order in which they are taken."""
_PARTS = (START, "revisions", "experience", "model", "terms", "time", END)


@dataclass(frozen=True, eq=False, repr=False)
class Update:
    """The way from last year's value to this year's.

    Args:
        steps: For each value, a row with the last value, one with the change in each step, and one with the new value.
            The columns are population, perhaps age, part, step and amount. Steps that move no value are left out,
            but for revisions and experience.
        years: What a valuation year that is left open meant last year, and what it means now.
        deaths: By population and new year, the actual deaths, the expected ones and their ratio. Data without
            exposures has sums of rates here.
        cells: By part, population, age and year, what a revised or new cell adds to the sum of all values, to first
            order. It is empty if the model has no gradient in its data.
        linear: For each part in `cells`, its change of that sum, what the cells explain, and the remainder.
    """

    steps: pd.DataFrame
    years: tuple[int, int]
    deaths: pd.DataFrame
    cells: pd.DataFrame
    linear: pd.DataFrame

    def __repr__(self) -> str:
        return self.by_step().to_string(index=False)

    def by_step(self) -> pd.DataFrame:
        """A row for each value, with a column for the last value, for each step and for the new value."""
        return self._side_by_side("step", tuple(STEPS))

    def by_part(self) -> pd.DataFrame:
        """As `by_step`, but with all steps of the model in one column."""
        return self._side_by_side("part", _PARTS)

    def describe(self) -> str:
        """The order of the steps, and what each one changes."""
        taken = [name for name in self.steps["step"].unique() if name not in (START, END)]
        told = "; ".join(f"{name} ({STEPS[name].meaning})" for name in taken)
        pinned = f" All steps but time value the liability of {self.years[0]}; the new value is for {self.years[1]}."
        return f"The change since last year, in this order: {told}.{pinned * ('time' in taken)}"

    def _side_by_side(self, key: str, order: tuple[str, ...]) -> pd.DataFrame:
        is_first = self.steps["step"] == START
        row = is_first.cumsum().rename("row")  # two values may bear the same label
        amounts = self.steps.groupby([row, key])["amount"].sum().unstack().filter(order)
        labels = self.steps[is_first].drop(columns=["part", "step", "amount"])
        return pd.concat([labels.reset_index(drop=True), amounts.reset_index(drop=True)], axis=1)
