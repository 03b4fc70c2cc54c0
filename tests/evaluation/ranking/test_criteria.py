"""Comparisons by an information criterion."""

import json

import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch.evaluation.ranking.criteria import CRITERIA

QUICK = {"intervals": mortorch.Intervals(paths=20)}


@pytest.fixture
def data(small):
    return small.select(small.populations[:1], years=(1990, 2009))


@pytest.mark.parametrize("metric", CRITERIA)
def test_fits_are_ranked_without_test_years(data, metric):
    board = mortorch.compare(["naive", "apc", "lc", mortorch.fit("cbd", data)], data, metric=metric, **QUICK)
    fits = pd.DataFrame({label: fit.summary for label, fit in board.fits.items() if label != "naive"}).T
    count, cells = fits.n_parameters, fits.n_observations
    price = {"aic": 2, "aicc": 2 * cells / (cells - count - 1), "bic": cells.astype(float).transform("log")}[metric]
    expected = (price * count - 2 * fits.log_likelihood).sort_values()
    assert list(board.index) == [*expected.index, "naive"]
    assert board[f"delta_{metric}"].iloc[:3].tolist() == pytest.approx((expected - expected.min()).tolist())
    assert "lack of a likelihood of the training years: naive" in board.notes[-1]


def test_other_cells_and_other_losses_are_ranked_apart(data):
    entries = {
        "svd": "lc_svd",
        "lc": "lc",
        "wide": ("lc", {"loss": "negative_binomial"}),
        "recent": ("lc", {"last_years": 10}),
        "gap": ("lc", {"exclude_years": [1995]}),
        "other gap": ("lc", {"exclude_years": [1996]}),
    }
    with pytest.warns(MortorchWarning, match="svd, recent, gap, other gap are ranked apart"):
        board = mortorch.compare(entries, data, metric="bic", **QUICK)
    assert board["group"].to_dict() == {"lc": "1", "wide": "1", "svd": "2", "recent": "3", "gap": "4", "other gap": "5"}
    assert "wide (NegativeBinomial)" in board.notes[-1]
    assert board.to_markdown().count("**0**") == 1


def test_the_scores_of_test_years_stand_beside_the_criteria(data):
    by_bic, by_score = (
        mortorch.compare(["lc", "cbd", "naive"], data, test_years=(2005, 2009), metric=metric, **QUICK)
        for metric in ("bic", "mdape")
    )
    assert by_bic.mdape.to_dict() == by_score.mdape.to_dict()
    assert by_bic.bic.dropna().is_monotonic_increasing


def test_what_a_criterion_cannot_rank_is_refused(data):
    with pytest.raises(MortorchError, match="needs a likelihood, which naive lacks"):
        mortorch.compare(["naive"], data, metric="bic", **QUICK)
    with pytest.raises(MortorchError, match="cannot rank by age"):
        mortorch.compare(["lc"], data, metric="bic", by="age")


def test_the_command_ranks_reports_and_gathers_without_test_years(command, tmp_path):
    line = "compare=[naive,lc,cbd] metric=bic data.countries=[simulated_A] data.ages=[60,74] intervals.paths=20"
    printed = command(f"{line} output_dir=out").out
    board = pd.read_csv(tmp_path / "out/leaderboard.csv", index_col="model")
    metrics = json.loads((tmp_path / "out/lc/metrics.json").read_text())
    assert board.bic["lc"] == pytest.approx(metrics["fit"]["bic"])
    assert metrics["account"]["Fit"].startswith(f"Pearson dispersion {metrics['fit']['pearson_dispersion']:.2f}")
    page = (tmp_path / "out/report.html").read_text()
    for text in (printed, page):
        assert "lack of a likelihood" in text
    assert "lc/report.html" in page
    assert mortorch.gather(tmp_path / "out", "bic").bic.dropna().tolist() == pytest.approx(board.bic.dropna().tolist())
