"""In how many populations a row beats the baseline, as Schnürch (2022) counts it in his Table 4.2."""

from collections.abc import Mapping

import pandas as pd

from mortorch.evaluation.ranking.seeds import members_of

POPULATIONS_WON = ("populations_won_mse", "populations_won_mdape")


def populations_won(
    errors: Mapping[str, pd.DataFrame], baseline: str | None, groups: Mapping[str, str]
) -> dict[str, pd.Series]:
    """Two columns: the share of populations in which a row has a lower MSE than the baseline, and a lower MdAPE.

    All tables hold the same cells. A tie is no win, and a row of several seeds has their mean score in each population.
    There are no columns without a scored baseline.
    """
    members = members_of(list(errors), groups)
    if baseline is None or (baseline_row := groups.get(baseline, baseline)) not in members:
        return {}
    scores = {
        row: pd.concat([_scores_of(errors[label]) for label in labels]).groupby(level=0).mean()
        for row, labels in members.items()
    }
    reference = scores.pop(baseline_row)
    scored = reference.count()  # a population without deaths has no MdAPE
    shares = pd.DataFrame({row: (found < reference).sum() / scored for row, found in scores.items()})
    return dict(shares.iterrows())


def _scores_of(cells: pd.DataFrame) -> pd.DataFrame:
    populations = cells["population"].to_numpy()
    scores = (cells["error"] ** 2).groupby(populations).mean(), cells["relative_error"].groupby(populations).median()
    return pd.concat(scores, axis=1, keys=POPULATIONS_WON)
