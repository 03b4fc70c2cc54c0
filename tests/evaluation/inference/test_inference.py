"""What a leaderboard calls significant is so, and what it cannot know it does not show."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.power import shares_found
from mortorch.evaluation import leaderboard
from mortorch.evaluation.inference.confidence_set import confidence_set_p_values
from mortorch.evaluation.inference.contrasts import Contrasts
from mortorch.evaluation.inference.design import Design
from mortorch.evaluation.inference.skill import head_to_head, loss_sums

TESTS = ["skill_lower", "skill_upper", "in_set", "set_p", "dm_p"]


def entries(rng, factors, origins, countries=12, step=10, by_origin=0.2, by_country=0.1):
    """Losses with the expectations `factors`. Each entry has luck of its own in each decade and each country."""
    country, origin = (axis.ravel() for axis in np.indices((countries, origins)))
    cells = {"population": [f"C{number}_male" for number in country], "age": 60, "origin": 1900 + step * origin}
    cells["year"] = cells["origin"] + 10
    difficulty = rng.normal(0, 0.3, origins)[origin] + rng.normal(0, 0.5, countries)[country]

    def luck():
        years = rng.normal(0, by_origin / 10**0.5, step * origins + 10)
        decades = np.convolve(years, np.ones(10), "valid")[step * origin]
        return decades + rng.normal(0, by_country, countries)[country] + rng.normal(0, 0.15, len(origin))

    tables = []
    for factor in factors:
        loss = factor * np.exp(difficulty + luck())
        error = loss * np.exp(luck() / 2)
        tables.append(
            pd.DataFrame(cells | dict.fromkeys(["error", "relative_error", "log_error"], error) | {"crps": loss})
        )
    return dict(zip(["trend", *"abcdefg"], tables, strict=False))


def claims_a_difference(errors, baseline):
    best_first = sorted(errors, key=lambda name: errors[name]["error"].to_numpy().mean())
    design = Design.of(errors[best_first[0]])
    rows = {name: [loss_sums(errors[name], design)] for name in best_first}
    table, _ = head_to_head(rows, design, "mdape", baseline, tests=True)
    lower, upper, _, set_p, dm_p = table.reindex(columns=TESTS).to_numpy(float).T
    return bool(((lower > 0) | (upper < 0) | (set_p < 0.05) | (dm_p < 0.05)).any())


@pytest.mark.parametrize(
    "dependence",
    [{"by_origin": 0.3, "by_country": 0.05}, {"by_origin": 0.03, "by_country": 0.3}, {"by_origin": 0.3, "step": 5}],
    ids=["origins", "countries", "overlap"],
)
def test_equally_good_models_are_rarely_told_apart(dependence):
    rng = np.random.default_rng(0)
    designs = [(models, origins) for models in (2, 2, 3, 5, 8) for origins in (3, 4, 5, 6, 8)]
    claims = [
        claims_a_difference(entries(rng, [1] * models, origins, **dependence), baseline)
        for models, origins in designs
        for baseline in ("trend", "trend", "trend", None)
    ]
    assert np.mean(claims) <= 0.08


def test_a_clear_gain_is_found_from_four_origins_and_its_interval_covers_it():
    rng = np.random.default_rng(1)
    boards = [leaderboard(entries(rng, [1, 0.6, 1], 4, by_origin=0.05, by_country=0.05)) for _ in range(20)]
    gain = pd.DataFrame([board.loc["a"] for board in boards])
    assert (gain.skill_lower > 0).mean() >= 0.8
    assert ((gain.skill_lower < 0.4) & (gain.skill_upper > 0.4)).mean() >= 0.95
    assert gain.in_set.all()
    assert np.mean([not board.in_set["trend"] for board in boards]) >= 0.7
    assert np.mean([board.dm_p["trend"] < 0.05 for board in boards]) >= 0.5


@pytest.mark.parametrize(("origins", "step"), [(1, 10), (2, 10), (8, 1), (4, 5)])
def test_too_few_separate_origins_give_no_test_but_a_reason(origins, step):
    board = leaderboard(entries(np.random.default_rng(2), [1, 0.1], origins, step=step))
    assert board.reindex(columns=TESTS).isna().all(axis=None)
    assert "dm_p" in board
    assert board.win_rate["a"] == 1
    assert "needs 3 origins whose forecast years do not overlap" in board.attrs["notes"][-1]


def test_a_second_sex_that_repeats_the_first_adds_no_evidence():
    males = entries(np.random.default_rng(3), [1, 0.7], 4)
    both = {
        name: pd.concat([cells, cells.assign(population=cells.population.str.replace("male", "female"))])
        for name, cells in males.items()
    }
    pd.testing.assert_frame_equal(leaderboard(males), leaderboard(both))


def test_small_differences_in_one_country_give_the_paired_t_test():
    design = Design(np.arange(6), 1, np.arange(6.0), np.arange(6.0) + 1)
    sums = 1 + np.random.default_rng(4).normal([[0], [1e-5]], 1e-5, (2, 6))
    p_value = Contrasts(sums[:, None], design).p_values[0, 1]
    assert p_value == pytest.approx(stats.ttest_rel(*sums).pvalue, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_confidence_set_is_that_of_arch(seed):
    bootstrap = pytest.importorskip("arch.bootstrap")
    losses = np.random.default_rng(seed).normal([0, 0.1, 0.2, 0.4, 0.9], [1, 2, 1, 0.5, 1], (60, 5))
    theirs = bootstrap.MCS(losses, 0.05, reps=300, block_size=1, bootstrap="circular", seed=seed)
    theirs.compute()
    draws = bootstrap.CircularBlockBootstrap(1, losses, seed=seed).apply(lambda sample: sample.mean(0), 300)
    ours = confidence_set_p_values(losses.mean(0), draws)
    assert ours == pytest.approx(theirs.pvalues.sort_index()["Pvalue"].to_numpy())
    assert 0 < len(theirs.excluded) < 5


def test_stored_rows_do_not_widen_the_intervals_of_a_user_s_rows():
    errors = entries(np.random.default_rng(5), [1, 0.9, 0.8, 1, 1.1, 1.2, 1.3, 1.4], 10)
    design = Design.of(errors["trend"])

    def intervals(names, stored=()):
        rows = {name: [loss_sums(errors[name], design)] for name in names}
        return head_to_head(rows, design, "crps", "trend", True, stored)[0][["skill_lower", "skill_upper"]]

    stored = ["trend", *"cdefg"]
    apart = pd.concat([intervals(["trend", "a", "b"]), intervals(stored).drop("trend")])
    pd.testing.assert_frame_equal(intervals(errors, stored), apart)
    assert (intervals(errors).skill_lower < apart.skill_lower).drop("trend").all()


def test_ten_origins_find_a_gain_of_five_percent_and_rarely_a_false_one():
    """The luck by origin, by country and by both is that of `naive` against `trend` on suite=short."""
    rng, shape = np.random.default_rng(6), (3, 42, 10)

    def luck(axes, std):
        values = rng.normal(size=[size if axis in (0, *axes) else 1 for axis, size in enumerate(shape)])
        return std * stats.zscore(values, axis=axes)

    sums = np.exp(luck((2,), 0.022) + luck((1,), 0.026) + luck((1, 2), 0.09))
    found = shares_found(dict(zip(["trend", "a", "b"], sums, strict=True)), "trend", draws=200).mean()
    assert found["true gain"] >= 0.8
    assert found["false gain"] <= found["false difference"] <= 0.08
    assert found["false difference"] > 0
