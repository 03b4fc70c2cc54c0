"""The readers advise the keys of the group under which their settings stand."""

import re
from pathlib import Path

import pytest

import mortorch
from mortorch.data import readers
from mortorch.data.readers.config_group import settings_under
from mortorch.errors import MortorchError, MortorchWarning

FUND = "age,year,deaths,{}\n70,2018,20,1000\n71,2018,22,1000\n"
HMD = "Åland, Death rates (period 1x1)\n\nYear Age Female Male Total\n2018 70 0.01 0.02 0.015\n"
GROUPS = pytest.mark.parametrize("group", ["data", "adjust"])


@GROUPS
@pytest.mark.parametrize(
    ("text", "settings", "advice"),
    [
        (FUND.format("lives"), {}, "GROUP.columns={exposure:lives}"),
        ("a,b\n1,2\n", {}, "name your columns in GROUP.columns"),
        ("age;year;deaths;exposure\n70;2018;20;1.000\n", {}, "(GROUP.decimal)"),
        ("age,year,sex,rate\n70,2018,1,0.02\n", {}, "GROUP.sex_codes={1:male,2:female}"),
        ("age,2018,2019\n70,0.02,0.02\n", {}, "GROUP.columns or GROUP.quantity"),
        (FUND.format("exposure"), {"unit": "furlongs"}, "GROUP.unit must be such as per_1000"),
        (FUND.format("exposure"), {"decimal": ";"}, "GROUP.decimal must be one of"),
        (FUND.format("exposure"), {"columns": {"lives": "x"}}, "GROUP.columns must be a mapping such as"),
        (FUND.format("exposure"), {"years": (2019, 2018)}, "GROUP.years 2019-2018 is empty"),
    ],
)
def test_errors_advise_the_group(tmp_path, group, text, settings, advice):
    (tmp_path / "fund.csv").write_text(text)
    with settings_under(group), pytest.raises(MortorchError, match=re.escape(advice.replace("GROUP", group))):
        mortorch.read(tmp_path / "fund.csv", **settings)


@GROUPS
def test_warnings_and_notes_advise_the_group(tmp_path, group):
    (tmp_path / "fund.csv").write_text(FUND.format("population"))
    with settings_under(group), pytest.warns(MortorchWarning, match=f"set {group}.quantity to"):
        data = mortorch.read(tmp_path / "fund.csv")
    assert f"set {group}.quantity to" in data.reading.notes[0]


@GROUPS
def test_the_thread_that_parses_hmd_files_knows_the_group(tmp_path, group):
    (tmp_path / "ALA.Mx_1x1.txt").write_text(HMD, encoding="cp1252")
    with settings_under(group), pytest.warns(MortorchWarning, match=f"set {group}.encoding"):
        mortorch.read(tmp_path)


def test_a_file_that_is_named_like_a_key_keeps_its_name_and_the_group_ends_with_an_error(tmp_path):
    file = tmp_path / "data.years.csv"
    file.write_text(FUND.format("lives"))
    with pytest.raises(MortorchError, match=r"data\.years\.csv: .* adjust\.columns"), settings_under("adjust"):
        mortorch.read(file)
    with pytest.raises(MortorchError, match=r"data\.columns"):
        mortorch.read(file)


def test_weekly_deaths_are_advised_only_where_they_can_be_given(tmp_path):
    (tmp_path / "stmf.csv").write_text("PopCode,Year,Week,Sex,Age,AgeInterval,Deaths\n")
    with settings_under("adjust"), pytest.raises(MortorchError, match=r"give deaths by year$"):
        mortorch.read(tmp_path / "stmf.csv")


def test_no_message_of_the_readers_spells_out_the_group():
    spelled = re.compile(r'(?<!")"[^"\n]*\bdata\.(columns|quantity|decimal|encoding|unit|sex|countries|ages|years)')
    for file in Path(readers.__file__).parent.rglob("*.py"):
        code = re.sub(r'""".*?"""', "", file.read_text(encoding="utf-8"), flags=re.DOTALL)
        assert not spelled.search(code), file
