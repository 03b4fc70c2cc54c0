"""Writes a suite's training sets, for tools outside mortorch."""

from collections.abc import Sequence

import pandas as pd

from mortorch.suites.suite import Round


def training_sets(rounds: Sequence[Round]) -> dict[str, pd.DataFrame]:
    """`train_ORIGIN` for each origin, and `cells`, which lists what to forecast without any test value."""
    tables = {}
    for own in rounds:
        train = own.train
        tables[f"train_{own.origin}"] = train.grid.to_frame(
            train.mask, deaths=train.deaths, exposure=train.exposure, rate=train.rates
        )
    cells = [own.test.grid.to_frame(own.test.mask).assign(origin=own.origin) for own in rounds]
    return tables | {"cells": pd.concat(cells, ignore_index=True)}
