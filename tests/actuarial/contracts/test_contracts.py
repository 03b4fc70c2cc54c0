from dataclasses import dataclass, replace
from math import log

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mortorch
from mortorch import MortorchError, actuarial, models
from mortorch.actuarial import Annuity, Assurance, ByAge, Holding, LifeExpectancy, Portfolio, TwoLifeAnnuity, value
from tests.helpers import close, from_log_rates, randn

SEEDS, INTEREST = st.integers(0, 1000), st.floats(-0.01, 0.1)
FREQUENCY = st.sampled_from([1, 2, 12])
NEW_CONTRACTS = [
    Annuity(62, 5, interest=0.02, due=True),
    Annuity(62, 5, interest=[0.01, 0.02, 0.02, 0.03, 0.03, 0.04, 0.04], deferral=2, frequency=12, indexation=0.03),
    TwoLifeAnnuity(64, 6, second_age=61, status="joint"),
    TwoLifeAnnuity(64, 6, second_age=61, first="male", second="female", status="spouse", survivor_share=0.6),
    ByAge(TwoLifeAnnuity(61, 4, second_age=60, survivor_share=0.7, due=True), (61, 63)),
]


def opened(data):
    return replace(data, grid=replace(data.grid, last_age=None))


def random_rates(seed):
    return opened(from_log_rates(randn(2, 20, 40, seed=seed) / 2 - 3))


def makeham_hazard(age):
    """From birth, under the law of the Standard Ultimate Survival Model."""
    return 0.00022 * age + 2.7e-6 * (1.124**age - 1) / log(1.124)


@pytest.fixture(scope="module")
def makeham():
    yearly = makeham_hazard(torch.arange(60, 132, dtype=torch.float64)).diff()
    return opened(from_log_rates(yearly.log()[None, :, None]))


@pytest.fixture(scope="module")
def fitted(small):
    return mortorch.fit(models.LeeCarter(), small)


@pytest.fixture(scope="module")
def forecast(fitted):
    return fitted.forecast(12)


@pytest.mark.parametrize(
    ("kind", "terms", "reference"),
    [
        (Annuity, {"due": True}, 13.54979),
        (TwoLifeAnnuity, {"due": True, "status": "joint"}, 11.68309),
        (Assurance, {}, 0.354772),
    ],
)
def test_reference_values_under_makehams_law(makeham, kind, terms, reference):
    assert value(kind(65, interest=0.05, cohort=False, **terms), makeham).item() == pytest.approx(reference, abs=1e-5)


def test_monthly_payments_under_makehams_law(makeham):
    monthly = value(Annuity(65, interest=0.05, cohort=False, due=True, frequency=12), makeham).item()
    times = torch.arange(70 * 12, dtype=torch.float64) / 12
    exact = ((makeham_hazard(65) - makeham_hazard(65 + times)).exp() / 1.05**times).sum().item() / 12
    assert exact == pytest.approx(13.08696, abs=1e-5)
    assert monthly == pytest.approx(exact, abs=0.0011)
    # The textbook formula for evenly spread deaths.
    nominal, discount = 12 * (1.05 ** (1 / 12) - 1), 12 * (1 - 1.05 ** (-1 / 12))
    assert monthly == pytest.approx((0.05**2 / 1.05 * 13.54979 - 0.05 + nominal) / (nominal * discount), abs=1e-5)


def test_all_terms_together_equal_the_sum_of_the_payments():
    data, curve = random_rates(0), [0.01, 0.02, 0.025, 0.03, 0.05]
    contract = TwoLifeAnnuity(
        66, 3, 1985, curve, deferral=2, frequency=4, indexation=0.03,
        second_age=62, first="P1", second="P0", status="spouse", survivor_share=0.6,
    )  # fmt: skip

    def share(years):
        first, second = ((-data.rates[row, age:, 5:].diag()[:years].sum()).exp() for row, age in ((1, 6), (0, 2)))
        return first + 0.6 * second * (1 - first)

    total = 0
    for year in range(2, 5):
        start = (1 + curve[year - 1]) ** -year
        forward = (1 + curve[year]) ** -(year + 1) / start
        for part in (0.25, 0.5, 0.75, 1):
            expected = share(year) + part * (share(year + 1) - share(year))
            total += 1.03 ** (year - 2) / 4 * expected * start * forward**part
    close(value(contract, data), total)


@given(SEEDS, INTEREST, FREQUENCY)
def test_a_whole_life_annuity_due_has_one_more_payment(seed, interest, frequency):
    data, annuity = random_rates(seed), Annuity(62, None, 1980, interest, frequency=frequency)
    close(value(replace(annuity, due=True), data), value(annuity, data) + 1 / frequency)


@given(SEEDS, INTEREST, FREQUENCY, st.booleans(), st.integers(1, 25))
def test_a_temporary_and_a_deferred_annuity_make_one_for_life(seed, interest, frequency, due, years):
    data = random_rates(seed)
    whole = Annuity(62, None, 1980, interest, cohort=years < 17, due=due, frequency=frequency)
    close(value(replace(whole, term=years), data) + value(replace(whole, deferral=years), data), value(whole, data))


@given(SEEDS, INTEREST, st.floats(-0.02, 0.05))
def test_indexation_acts_as_lower_interest(seed, interest, rise):
    data, net = random_rates(seed), (1 + interest) / (1 + rise) - 1
    indexed = Annuity(62, 30, 1980, interest, due=True, indexation=rise)
    close(value(indexed, data), value(Annuity(62, 30, 1980, net, due=True), data))


@given(SEEDS, INTEREST, FREQUENCY, st.sampled_from([None, 12]), st.integers(60, 75), st.floats(0, 1))
def test_annuities_on_two_lives_follow_from_the_joint_and_the_single_ones(seed, interest, frequency, term, age, share):
    data, terms = random_rates(seed), {"term": term, "year": 1980, "interest": interest, "frequency": frequency}
    first, second = value(Annuity(67, **terms), data)[0], value(Annuity(age, **terms), data)[1]

    def couple(**status):
        return value(TwoLifeAnnuity(67, **terms, second_age=age, first="P0", second="P1", **status), data)

    joint = couple(status="joint")
    close(couple(), first + second - joint)
    close(couple(survivor_share=share), joint + share * (first + second - 2 * joint))
    close(couple(status="spouse", survivor_share=share), first + share * (second - joint))


@pytest.mark.parametrize("contract", NEW_CONTRACTS)
def test_gradients_in_the_rates_agree_with_finite_differences(forecast, contract):
    def of_rates(rates):
        return contract.evaluate(rates, forecast.grid)

    assert torch.autograd.gradcheck(of_rates, actuarial.valuation.rates_for(contract, forecast).requires_grad_())


@pytest.mark.parametrize("contract", [*NEW_CONTRACTS, Annuity(62, 10, 2004, 0.01, due=True)])
def test_gradients_in_the_deaths_agree_with_refitting(small, fitted, contract):
    def refitted(deaths):
        fit = mortorch.fit(models.LeeCarter(), replace(small, deaths=deaths), trainer=mortorch.Trainer(tolerance=1e-16))
        return value(contract, actuarial.with_history(fit.forecast(12), fit)).sum().item()

    step = small.deaths * randn(*small.grid.shape) / 2000
    change = (refitted(small.deaths + step) - refitted(small.deaths - step)) / 2
    assert (actuarial.sensitivity(fitted, contract, 12).deaths * step).sum() == pytest.approx(change, rel=1e-3)


def test_gradients_reach_the_interest(forecast):
    def of_interest(interest):
        return value(TwoLifeAnnuity(62, 3, interest=interest, frequency=12, due=True), forecast)

    assert torch.autograd.gradcheck(of_interest, torch.tensor([0.01, 0.02, 0.03], dtype=torch.float64).requires_grad_())


@pytest.mark.parametrize("method", ["paths", "bounds"])
def test_a_table_by_age_holds_what_each_age_gives_alone(forecast, method):
    contract = TwoLifeAnnuity(63, 5, second_age=61, first="male", second="female", due=True)
    table = actuarial.value_table(ByAge(contract, (62, 65)), forecast, method, 300)
    assert table.age.tolist() == [62, 63, 64, 65] * 2
    assert ((table.lower < table.value) & (table.value < table.upper)).all()
    alone = actuarial.value_table(replace(contract, age=65, second_age=63), forecast, method, 300)
    rows = table[table.age == 65].reset_index(drop=True)
    assert rows.population.tolist() == [f"simulated_{country}_male and simulated_{country}_female" for country in "AB"]
    assert rows.select_dtypes(exclude=float).equals(alone.select_dtypes(exclude=float))
    close(rows.select_dtypes(float).to_numpy(copy=True), alone.select_dtypes(float).to_numpy(copy=True))


def test_couples_die_by_chance_as_pairs():
    data = from_log_rates(torch.tensor([0.3, 0.1], dtype=torch.float64).log()[:, None, None].expand(2, 5, 5))
    certain = mortorch.Forecast(
        data.grid, data.rates, (1979, 1979), sampler=lambda paths, _: [data.log_rates[..., 0].expand(paths, -1, -1)] * 5
    )
    only_in_year_3 = TwoLifeAnnuity(60, 1, lives=10, deferral=2, first="P0", second="P1")
    paid = (1 - (1 - (-3 * data.rates[:, 0, 0]).exp()).prod()).item()
    draws = actuarial.value_paths(only_in_year_3, certain, 20_000)
    assert draws.mean().item() == pytest.approx(paid, abs=0.003)
    assert draws.var().item() == pytest.approx(paid * (1 - paid) / 10, rel=0.04)
    for_life = TwoLifeAnnuity(60, lives=10, second_age=64, status="spouse", survivor_share=0.5)
    mean = actuarial.value_paths(for_life, opened(certain), 4000).mean(0)
    close(mean, value(for_life, opened(certain)), 0.02)


def test_holdings_take_every_term(forecast):
    name = forecast.populations[1]
    couple = {"age": 64, "term": 5, "second_age": 61, "status": "joint"}
    monthly = {"age": 62, "term": 5, "due": True, "frequency": 12, "deferral": 1, "indexation": 0.02}
    book = actuarial.portfolio_of(
        [
            {"kind": "couple", "amount": 2, "first": "male", "second": "female", **couple},
            {"kind": "couple", "amount": 3, "population": name, **couple},
            {"kind": "annuity", "amount": 5, **monthly},
        ],
        0.01,
    )
    expected = (
        2 * value(TwoLifeAnnuity(interest=0.01, first="male", second="female", **couple), forecast).sum()
        + 3 * value(TwoLifeAnnuity(interest=0.01, **couple), forecast)[1]
        + 5 * value(Annuity(interest=0.01, **monthly), forecast).sum()
    )
    row = actuarial.value_table(book, forecast, "bounds").iloc[0]
    assert row.lower < row.value == pytest.approx(expected.item())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Annuity(due="yes"), "due must be true or false"),
        (lambda: Annuity(frequency=0), "payments a year"),
        (lambda: Annuity(deferral=90), "age after the deferral"),
        (lambda: Annuity(indexation=2), "0.02 is 2%"),
        (lambda: TwoLifeAnnuity(status="both"), "joint, last_survivor, spouse"),
        (lambda: TwoLifeAnnuity(status="joint", survivor_share=0.5), "pays a survivor nothing"),
        (lambda: TwoLifeAnnuity(survivor_share=60), "0.6 is 60%"),
        (lambda: TwoLifeAnnuity(first="male"), "both lives"),
        (lambda: TwoLifeAnnuity(term=2, first="male", second="total"), "belongs to simulated_A_total"),
        (lambda: ByAge(actuarial.Dispersion(65), (60, 65)), "a contract or a life expectancy"),
        (lambda: ByAge(LifeExpectancy(), (65, 60)), "is empty"),
        (lambda: Portfolio([Holding(TwoLifeAnnuity(first="A", second="B"), 1, "A")]), "either a population"),
        (lambda: actuarial.portfolio_of([{"kind": "assurance", "age": 60, "due": True}]), "kind assurance.*'due'"),
        (lambda: actuarial.portfolio_of([{"kind": "annuity", "age": 60, "amount": "5"}]), "holding 1: amount must"),
        (lambda: Annuity(interest="1%"), r"^valuation\.quantity\.interest must be a rate or a list"),
        (lambda: LifeExpectancy(cohort="no"), r"^valuation\.quantity\.cohort must be true or false"),
        (lambda: actuarial.Dispersion(-1), r"^valuation\.quantity\.age must be a whole number"),
    ],
)
def test_terms_that_make_no_sense_are_refused(forecast, make, message):
    with pytest.raises(MortorchError, match=message):
        value(make(), forecast)


@pytest.mark.parametrize(("name", "wrong"), [("age", 150), ("term", 0), ("lives", 2.5), ("frequency", 0)])
def test_a_user_s_dataclass_has_its_inherited_fields_checked(name, wrong):
    @dataclass(frozen=True)
    class Guaranteed(Annuity):
        years: float = 5.0

    assert Guaranteed(70, years=float("inf")).at_age(71).years == float("inf")
    with pytest.raises(MortorchError, match=rf"^valuation\.quantity\.{name} must be"):
        Guaranteed(**{name: wrong})
