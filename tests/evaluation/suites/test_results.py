import pandas as pd

import mortorch
from mortorch.evaluation import OutsideForecast, outcome_sums, score_outcomes, summarise_outcomes
from mortorch.evaluation.runner import run_all
from mortorch.evaluation.suites import Suite
from mortorch.evaluation.suites.results import read_result, result_file
from mortorch.evaluation.suites.running import Entry, suite_work


def test_a_kept_result_has_the_outcome_scores_that_its_entry_can_have(example, tmp_path):
    suite = Suite("small", (60, 69), 1980, [1999], 4, 10)
    rounds = suite.rounds(example)
    forecast = mortorch.fit("lc", rounds[0].train).forecast(4)
    entries = {"trend": Entry(mortorch.models.LeeCarter()), "theirs": Entry(OutsideForecast.read(forecast.to_frame()))}
    run_all(suite_work(suite, rounds, entries, tmp_path))
    ours, theirs = (
        summarise_outcomes(outcome_sums(read_result(result_file(tmp_path, label, 1999)).outcomes, [1, 3]))
        for label in entries
    )
    expected = score_outcomes(forecast, example, [1, 3])
    pd.testing.assert_frame_equal(ours, expected, rtol=1e-5)
    of_the_centre = expected.filter(regex="_mae|_bias|crps_noise")
    pd.testing.assert_frame_equal(theirs, of_the_centre, rtol=1e-5)
