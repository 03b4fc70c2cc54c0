"""Turns death probabilities into central death rates."""

import numpy as np

from mortorch.data.readers.cells import Array
from mortorch.data.readers.sheets import Sheets
from mortorch.data.reading import Log
from mortorch.errors import MortorchError


def rates_from_probabilities(sheets: Sheets, log: Log) -> Array:
    """m = -log(1 - q) / n, for the probability q of dying within a group of n years of age; [age, year].

    The force of mortality is taken as constant within the group. No finite rate belongs to q = 1,
    with which life tables close. Any other q of an open group can only be that of one year.
    """
    probability = sheets.values["probability"]
    if (above_one := probability > 1).any():
        raise MortorchError(
            f"{sheets.place(above_one, 'probability')} has a death probability of {probability[above_one][0]:g}, "
            "which is above 1; state the unit with data.unit, or the quantity with data.columns or data.quantity"
        )
    widths = np.array([width or 1 for width in sheets.grid.age_widths])[:, None]
    formula = "m = -log(1 - q)" + " / n, with q for the whole of a group of n ages" * bool(widths.max() > 1)
    log.note(f"death probabilities are turned into rates by {formula}; this assumes a constant force of mortality")
    if (probability == 1).any():
        log.note("a death probability of 1 gives no finite rate, so such cells count as missing")
    if sheets.grid.last_age is None and (probability[-1] < 1).any():
        log.note("the death probability of the open age group is taken as that of one year")
    return np.asarray(-np.log1p(-np.where(probability < 1, probability, np.nan)) / widths)


def central_exposure(initial: Array, rate: Array) -> Array:
    """The years lived within one year by `initial` people under a constant force m: (1 - exp(-m)) / m each."""
    return initial * np.divide(-np.expm1(-rate), rate, out=np.ones_like(rate), where=rate != 0)
