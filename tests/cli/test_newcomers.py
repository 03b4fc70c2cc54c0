"""What goes wrong when one strays a little from the tutorials."""

import sys
from importlib import invalidate_caches

import pytest

import mortorch
from mortorch.cli.config.user_code import digest_of, user_code_digests
from mortorch.report.labels import described
from tests.helpers import config_of

SMALL = "data.countries=[simulated_A] data.ages=[60,74]"
FUND = "sex,age,year,deaths,{}\nmale,60-64,{year},5,720\nmale,65-69,{year},13,450\nmale,70-74,{year},15,350\n"


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Writes a module of the user's, as between two commands."""

    def write(text, file="edited_model.py"):
        (tmp_path / file).parent.mkdir(exist_ok=True)
        (tmp_path / file).write_text(text)
        sys.modules.pop("edited_model", None)
        digest_of.cache_clear()
        invalidate_caches()

    monkeypatch.syspath_prepend(tmp_path)
    yield write
    sys.modules.pop("edited_model", None)
    digest_of.cache_clear()


def test_own_code_covers_a_whole_package_and_no_library(edit):
    config = config_of("model=neural", "model.module.path=edited_model.net.Net", "imports=[torch,json,absent]")
    edit("", "edited_model/__init__.py")
    before = user_code_digests(config)
    edit("WIDTH = 3", "edited_model/helper.py")
    assert list(before) == list(user_code_digests(config)) == ["edited_model"]
    assert before != user_code_digests(config)


@pytest.mark.parametrize(
    ("years", "last_shown"), [("validation_years=[1980,1989]", 1989), ("test_years=[1990,1999]", 2019)]
)
def test_a_report_on_validation_years_shows_no_later_year(command, monkeypatch, years, last_shown):
    shown = []
    monkeypatch.setattr("mortorch.cli.jobs.single_run.run_report", lambda *given: shown.append(given[3]) or "")
    monkeypatch.setattr(
        "mortorch.cli.jobs.comparison.comparison_report", lambda *_, data, **__: shown.append(data) or ""
    )
    command(f"{SMALL} compare=[lc] data.train_years=[1970,1989] data.{years}")
    assert [data.years[-1] for data in shown] == [last_shown] * 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("valuation=pension valuation.quantity.intrest=0.03", r"did you mean valuation.quantity.interest\?"),
        ("horizn=10", r"did you mean horizon\?"),
        ("modle=lc", r"did you mean model\?"),
        ("trianer.max_epochs=1", r"did you mean trainer.max_epochs\?"),
        ("model=neural model.kernel=3", r"write \+model.kernel=\.\.\. for an argument of your own module"),
        ("data.colour=red", "add --cfg job to see all keys$"),
        ("data.countries=[ITA]", "unknown country 'ITA'.* since no data.path is set"),
    ],
)
def test_a_mistake_gets_the_hint_that_mends_it(command, settings, message):
    with pytest.raises(SystemExit, match=message):
        command(settings)


@pytest.mark.parametrize(("start", "group"), [("describe", "data"), (f"{SMALL} adjust=experience", "adjust")])
def test_an_unknown_name_for_the_exposure_is_pointed_out(command, tmp_path, start, group):
    (tmp_path / "fund.csv").write_text(FUND.format("lives", year=2018))
    with pytest.raises(SystemExit, match=f"unused column \\('lives'\\).* {group}.columns={{exposure:lives}}$"):
        command(f"{start} {group}.path=fund.csv")
    assert "fund_male" in command(f"{start} {group}.path=fund.csv {group}.columns={{exposure:lives}}").out


def test_a_warning_about_a_portfolio_advises_a_key_of_adjust_that_ends_it(command, tmp_path):
    (tmp_path / "fund.csv").write_text(FUND.format("population", year=2018))
    line = f"{SMALL} adjust=experience adjust.path=fund.csv"
    assert "set adjust.quantity to population_mid" in " ".join(command(line).err.split())
    assert "mid-year" not in command(f"{line} adjust.quantity=population_mid").err


def test_a_portfolio_that_is_newer_than_the_nation_is_told_what_to_do(command, tmp_path):
    (tmp_path / "fund.csv").write_text(FUND.format("exposure", year=2023))
    with pytest.raises(SystemExit, match=r"in the years 2023 to 2023, .* to 2019; forecast from data that includes"):
        command(f"{SMALL} adjust=experience adjust.path=fund.csv")


def test_age_groups_are_described_by_their_labels():
    data = mortorch.simulate().select(ages=(60, 79)).group_ages([60, 70])
    assert "ages 60-69 to 70-79," in described(data.grid)
