"""Pooled and reconciled forecasts, against sums of expected deaths."""

from dataclasses import replace

import pytest
import torch

from mortorch import actuarial
from mortorch.errors import MortorchError, MortorchWarning
from tests.actuarial.known_forecasts import falling

EXPOSURE = torch.tensor([3000.0, 1000.0], dtype=torch.float64)[:, None, None]
SEXES = falling(range(80, 91), range(2020, 2030), exposure=EXPOSURE, paths=200)


def renamed(populations, causes=(), **fields):
    return replace(SEXES, grid=replace(SEXES.grid, populations=populations, causes=causes), **fields)


REGIONS = renamed(("north_male", "south_male"))
CAUSES = renamed(
    ("A_heart_male", "A_other_male"),
    (("A_heart_male", "A_male", "heart"), ("A_other_male", "A_male", "other")),
    exposure=torch.tensor(500.0),
)


def weighted(rates):
    return (rates * EXPOSURE).sum(-3, keepdim=True) / 4000


@pytest.mark.parametrize(("parts", "over", "name"), [(SEXES, "sexes", "A_total"), (REGIONS, None, "all_male")])
def test_people_count_by_their_exposure_in_every_path(parts, over, name):
    whole = parts.pool(over)
    assert whole.populations == (name,)
    torch.testing.assert_close(whole.rate, weighted(parts.rate))
    torch.testing.assert_close(whole.sample(9, 1), weighted(parts.sample(9, 1)))
    assert (whole.exposure == 4000).all()


@pytest.mark.parametrize("exposure", [torch.tensor(500.0), None])
def test_causes_add_up_and_share_one_exposure(exposure):
    whole = replace(CAUSES, exposure=exposure).pool()
    assert (whole.populations, whole.grid.causes) == (("A_male",), ())
    torch.testing.assert_close(whole.sample(9), CAUSES.sample(9).sum(1, keepdim=True))
    assert whole.exposure is None if exposure is None else (whole.exposure == 500).all()


def test_an_age_at_which_nobody_lives_takes_the_shares_of_the_one_below():
    exposure = EXPOSURE.repeat(1, 11, 1)
    exposure[:, -2:] = 0
    torch.testing.assert_close(SEXES.pool("sexes", exposure).rate, weighted(SEXES.rate))


@pytest.mark.parametrize("parts", [SEXES, REGIONS, CAUSES])
def test_reconciled_parts_sum_to_their_whole_in_every_path_and_keep_their_ratio(parts):
    over = "sexes" if parts is SEXES else None
    other = falling(range(70, 91), range(2020, 2040)).select(sexes="male")
    whole = replace(other, grid=replace(other.grid, populations=parts.pool(over).populations))
    matched, wanted = parts.reconciled(whole), whole.select(ages=(80, 90), years=(2020, 2029))
    torch.testing.assert_close(matched.pool(over).rate, wanted.rate)
    torch.testing.assert_close(matched.pool(over).sample(9, 4), wanted.sample(9, 4))
    torch.testing.assert_close(*(one.sample(9, 4).log().diff(dim=1) for one in (matched, parts)))


def test_gradients_pass_through_sums():
    small = replace(SEXES, sampler=None).select(ages=(80, 81), years=(2020, 2021))

    def matched(rate, total):
        parts = replace(small, rate=rate)
        return parts.reconciled(replace(parts.pool("sexes"), rate=total + parts.pool("sexes").rate)).rate

    assert torch.autograd.gradcheck(
        matched, (small.rate.requires_grad_(), small.rate[:1].detach().clone().requires_grad_())
    )


def test_sums_that_mean_nothing_are_refused():
    with pytest.raises(MortorchError, match="no regions to sum"):
        SEXES.pool()
    with pytest.raises(MortorchError, match="unknown population 'B_male'"):
        SEXES.pool({"both": ["A_male", "B_male"]})
    with pytest.raises(MortorchError, match="sum it before its old ages are closed"):
        actuarial.close_old_ages(SEXES).pool("sexes")
    with pytest.raises(MortorchError, match="needs the same groups as its parts"):
        SEXES.reconciled(SEXES.pool("sexes").select(years=(2020, 2025)))
    groups = {"one": ["A_male"], "two": ["A_male", "A_female"]}
    with pytest.raises(MortorchError, match="A_male is a part of several"):
        SEXES.reconciled(SEXES.pool(groups), groups)


def test_a_sum_of_independent_paths_warns_of_its_intervals():
    with pytest.warns(MortorchWarning, match="too narrow; link them"):
        replace(REGIONS, independence="link them").pool()


@pytest.mark.parametrize("exposures", [(500.0, 0.0), (0.0, 500.0), (450.0, 500.0)])
def test_a_cause_that_lacks_the_last_exposure_still_counts_fully(exposures):
    whole = CAUSES.pool(exposure=torch.tensor(exposures)[:, None, None])
    torch.testing.assert_close(whole.rate, CAUSES.rate.sum(0, keepdim=True))
    assert (whole.exposure == 500).all()


def test_a_total_among_its_parts_is_left_out_by_its_name_or_else_pointed_out():
    three = REGIONS.pool({"north_male": ["north_male"], "south_male": ["south_male"], "all_male": REGIONS.populations})
    assert (three.pool().exposure == 4000).all()
    with pytest.warns(MortorchWarning, match="all_male has the exposure of all other parts"):
        three.pool({"twice": three.populations})


def test_a_population_with_the_name_of_its_sum_is_no_part_of_it():
    grid = replace(REGIONS.grid, populations=("north_male", "all_male", "south_male"))
    assert grid.sums() == {"all_male": ["north_male", "south_male"]}
