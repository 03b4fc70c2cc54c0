"""What an update finds."""

from dataclasses import dataclass

import pandas as pd

START, END = "last value", "new value"
PARTS = ("revisions", "experience", "model", "terms", "time")


@dataclass(frozen=True, eq=False, repr=False)
class Update:
    """The way from last year's value to this year's.

    Args:
        steps: For each value, a row with the last value, one with the change in each step, and one with the new value.
            The columns are population, perhaps age, part, step and amount.
        deaths: By population and new year, the actual deaths, the expected ones and their ratio. Data without
            exposures has sums of rates here.
        cells: By part, population, age and year, what a revised or new cell adds to the sum of all values, to first
            order. It is empty if the model has no gradient in its data.
        linear: For each part in `cells`, its change of that sum, what the cells explain, and the remainder.
    """

    steps: pd.DataFrame
    deaths: pd.DataFrame
    cells: pd.DataFrame
    linear: pd.DataFrame

    def __repr__(self) -> str:
        return self.parts().to_string(index=False)

    def parts(self) -> pd.DataFrame:
        """A row for each value, with a column for the last value, for each part and for the new value."""
        steps = self.steps
        row = (steps["part"] == START).cumsum()  # two values may bear the same label
        amounts = steps.groupby([row.rename("row"), "part"])["amount"].sum().unstack()
        labels = steps[steps["part"] == START].drop(columns=["part", "step", "amount"])
        columns = amounts.filter([START, *PARTS, END])
        return pd.concat([labels.reset_index(drop=True), columns.reset_index(drop=True)], axis=1)
