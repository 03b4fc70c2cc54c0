"""Ages and years in any wording and place: in labels, in the names of columns, in a file's name, in XTbML."""

import math

import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch.actuarial.adjust.base_table import read_base_table
from mortorch.data.readers.tables.columns.column_runs import runs_in
from mortorch.data.readers.words.age_labels import age_spans, label_of
from mortorch.data.readers.words.labels import parse_age, parse_sex

YEARS = (2001, 2002, 2003)


def table(ages, **names):
    rows = [(year, age, 40 * 2**place + year % 10, 5000) for year in YEARS for place, age in enumerate(ages)]
    return pd.DataFrame(rows, columns=["year", "age", "deaths", "exposure"]).rename(columns=names)


def read(tmp_path, frame, name="fund.csv", title=""):
    (tmp_path / name).write_text(title + frame.to_csv(index=False))
    return mortorch.read(tmp_path / name)


def same(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())


PLAIN = ["55-59", "60-64", "65-69", "70+"]


@pytest.mark.parametrize(
    "labels",
    [
        "[55,60)|[60,65)|[65,70)|[70,Inf)",
        "(54,59]|(59,64]|(64,69]|(69,Inf]",
        "[55.0, 60.0)|[60.0, 65.0)|[65.0, 70.0)|[70.0, inf)",
        "[55; 60[|[60; 65[|[65; 70[|[70; +∞[",
        "[55,60[|[60,65[|[65,70[|[70,999[",
        "55 à 59 ans|60 à 64 ans|65 à 69 ans|70 ans et plus",
        "De 55 a 59 años|De 60 a 64 años|De 65 a 69 años|70 y más años",
        "55 tot 60 jaar|60 tot 65 jaar|65 tot 70 jaar|70 jaar of ouder",
        "55-59|60-64|65-69|70 e oltre",
        "55 to 59|60 to 64|65 to 69|from 70",
        "X55.59|X60.64|X65.69|X70.",
        "55 - 59|60 - 64|65 - 69|70 -",
        "55-59 lat|60-64 lata|65-69 lat|powyżej 69 lat",
        "55~59歳|60~64歳|65~69歳|70歳以上",
    ],
)
def test_age_groups_in_any_wording(tmp_path, labels):
    same(read(tmp_path, table(labels.split("|"))), read(tmp_path, table(PLAIN)))


@pytest.mark.parametrize(
    ("labels", "plain"),
    [
        ("Menos de 1 año|De 1 a 4 años|De 5 a 9 años|10 y más", "0|1-4|5-9|10+"),
        ("Menos de 1 año|1 año|2 años|3 años|4 y más años", "0|1|2|3|4+"),
        ("0 jaar|1 tot 5 jaar|5 tot 10 jaar|10 jaar of ouder", "0|1-4|5-9|10+"),
        ("fino a 14 anni|15-19 anni|20-24 anni", "0-14|15-19|20-24"),
        ("0 lat|1 rok|2 lata|3 lata|4 lata|5 lat|6 lat", "0|1|2|3|4|5|6"),
        ("1 anno|2 anni|3 anni", "1|2|3"),
        ("97 años|98 años|99 años|más de 99 años", "97|98|99|100+"),
        ("66 a 70|71 a 75|más de 75", "66-70|71-75|76+"),
        ("80 a 84|85 y más|85 a 89|90 y más", "80-84|85+|85-89|90+"),
        ("0-5 meses|6-11 meses|12-23 meses", None),
        ("0 Tage|1-4 Jahre|5-9 Jahre", None),
        ("0-6 xx|7-27 xx|1-4 yy|5-9 yy", None),
        ("60|61x|62|63", None),
        ("60|61|62 (est.)", None),
        ("60.5|61.5|62.5", None),
        ("60 a 64|70 a 74|75 y más", None),
    ],
)
def test_the_succession_decides(labels, plain):
    labels = labels.split("|")
    spans = age_spans(labels[::-1])
    assert (spans and "|".join(label_of(spans[label]) for label in labels)) == plain


def test_intervals_of_pandas_and_those_open_on_the_left(tmp_path):
    frame = table([57, 62, 67, 80])
    cut = frame.assign(age=pd.cut(frame["age"], [55, 60, 65, 70, math.inf], right=False))
    same(mortorch.read(cut), mortorch.read(table(PLAIN)))
    assert parse_age("(60,65]") == (61, 65)
    with pytest.warns(MortorchWarning, match=r"completed ages 56-60.*\[55,60\)"):
        read(tmp_path, table(["(55,60]", "(60,65]", "(65,Inf]"]))


def test_both_sexes_in_one_label_are_their_total():
    assert [*map(parse_sex, ["Maschi e femmine", "men & women", "men and boys"])] == ["total", "total", None]


def test_unknown_headings_over_clear_labels(tmp_path):
    data = read(tmp_path, table(PLAIN, age="Leeftijd", year="Perioden"), title="Sterfte\n\n")
    same(data, read(tmp_path, table(PLAIN)))
    assert any("Leeftijd is read as the age" in note for note in data.reading.notes)


@pytest.mark.parametrize(
    ("frame", "lacking"),
    [
        (table([1, 2, 3, 4], age="duration"), "age"),
        (table([60, 61, 62], age="age_months"), "age"),
        (table(PLAIN, year="nacimiento").assign(nacimiento=lambda frame: frame["nacimiento"] - 80), "year"),
    ],
)
def test_unknown_headings_over_unclear_labels(tmp_path, frame, lacking):
    with pytest.raises(MortorchError, match=f"has no {lacking} column"):
        read(tmp_path, frame)


def wide(frame, down, across, names):
    parts = frame.pivot(index=down, columns=across, values=list(names))
    return parts.set_axis([names[quantity].format(label) for quantity, label in parts], axis=1).reset_index()


@pytest.mark.parametrize("names", [("d{}", "e{}"), ("deaths_age_{}", "exposure_age_{}"), ("{} deaths", "{} exposure")])
def test_ages_in_the_names_of_columns(tmp_path, names):
    frame = wide(table(["55", "60", "65", "70p"]), "year", "age", dict(zip(["deaths", "exposure"], names, strict=True)))
    same(read(tmp_path, frame), read(tmp_path, table(PLAIN)))


@pytest.mark.parametrize("names", [("D{}", "E{}"), ("deaths_{}", "exposure_{}"), ("Deaths ({})", "{} Exposure")])
def test_years_in_the_names_of_columns(tmp_path, names):
    frame = wide(table(PLAIN), "age", "year", dict(zip(["deaths", "exposure"], names, strict=True)))
    same(read(tmp_path, frame), read(tmp_path, table(PLAIN)))
    frame.iloc[1, 2] = -1
    with pytest.raises(MortorchError, match=r"row 3: -1 in column \S* ?\(?2002\)? is negative"):
        read(tmp_path, frame)


def test_wide_groups_in_the_names_of_columns():
    runs = runs_in(["year", "d0_14", "d15_64", "d65_84", "d85p", "dtotal"])
    assert [label for _, label in runs.parts.values()] == ["0-14", "15-64", "65-84", "85+"]


def test_a_title_with_years_is_no_header(tmp_path):
    titled = read(tmp_path, table(PLAIN), title="Table 1, Deaths 2001, Exposure 2003\n")
    same(titled, read(tmp_path, table(PLAIN)))


def test_observed_counts_are_no_life_table(tmp_path):
    frame = table(PLAIN).assign(lives=lambda frame: 9000 - 7 * frame["deaths"])
    same(read(tmp_path, frame.assign(share=frame["deaths"] / frame["lives"])), read(tmp_path, table(PLAIN)))


def test_sexes_and_years_in_the_names_of_columns(tmp_path):
    frame = table(PLAIN).assign(more=lambda frame: frame["deaths"] + 9, others=4000)
    wide(frame, "age", "year", {"deaths": "F{}", "more": "M{}"}).to_csv(tmp_path / "deaths.csv", index=False)
    wide(frame, "age", "year", {"exposure": "F{}", "others": "M{}"}).to_csv(tmp_path / "exposures.csv", index=False)
    data = mortorch.read(tmp_path)
    assert data.grid.populations == ("population_female", "population_male")
    assert data.deaths[:, 1, 2].tolist() == [83, 92]
    assert data.exposure[:, 1, 2].tolist() == [5000, 4000]


def test_worded_ages_as_the_header_of_a_matrix(tmp_path):
    frame = table(["de 55 a 59", "de 60 a 64", "de 65 a 69", "70 y más"])
    for quantity in ("deaths", "exposure"):
        wide(frame, "year", "age", {quantity: "{}"}).to_csv(tmp_path / f"{quantity}.csv", index=False)
    same(mortorch.read(tmp_path), mortorch.read(table(PLAIN)))


@pytest.mark.parametrize(("stem", "numbers"), [("q", range(1, 5)), ("V", range(1, 99)), ("month", range(0, 72))])
def test_other_numbers_in_the_names_of_columns_are_no_ages(stem, numbers):
    assert runs_in(["year", *(f"{stem}{number}" for number in numbers)]) is None


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("fund{}.csv", ""),
        ("{}_fund.csv", "Experience in {}, as revised in 2009\n"),
        ("fund{}.csv", "Acme, staff, as revised\n"),
    ],
)
def test_one_file_for_each_year(tmp_path, name, title):
    for year, frame in table(PLAIN).groupby("year"):
        (tmp_path / name.format(year)).write_text(title.format(year) + frame.drop(columns="year").to_csv(index=False))
    same(mortorch.read(tmp_path), read(tmp_path, table(PLAIN)))


def test_a_base_table_with_worded_ages(tmp_path):
    (tmp_path / "base.csv").write_text("age;qx\n70 años;0,02\n71 años;0,03\n72 años;0,04\n", encoding="utf-8")
    assert read_base_table(tmp_path / "base.csv")["any"].to_dict() == {70: 0.02, 71: 0.03, 72: 0.04}


def test_one_sheet_for_each_year(tmp_path):
    with pd.ExcelWriter(tmp_path / "fund.xlsx") as book:
        for year, frame in table(PLAIN).groupby("year"):
            frame.drop(columns="year").to_excel(book, sheet_name=str(year), index=False)
    same(mortorch.read(tmp_path / "fund.xlsx"), read(tmp_path, table(PLAIN)))


def test_a_year_in_a_name_must_be_clear(tmp_path):
    frame = table(PLAIN)[:4].drop(columns="year")
    with pytest.raises(MortorchError, match=r"title says 2002 and its file's name says 2001"):
        read(tmp_path, frame, "fund2001.csv", "Experience in 2002\n")
    with pytest.raises(MortorchError, match="has no year column"):
        read(tmp_path, frame, "export_2021-03-04.csv")
    with pytest.raises(MortorchError, match="has no year column"):
        read(tmp_path, frame.assign(season="FY2001/02"), "fund2005.csv")


def test_a_lone_dated_table_beside_others_is_passed_over(tmp_path):
    expected = read(tmp_path, table(PLAIN))
    pd.DataFrame({"age": PLAIN, "population": 6000}).to_csv(tmp_path / "standard_2013.csv", index=False)
    with pytest.warns(MortorchWarning, match="passed over .*standard_2013"):
        same(mortorch.read(tmp_path), expected)


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("Sexo;Edad;Supervivientes;Defunciones;Riesgo de muerte", 1000),
        ("Sex;Age;Survivors;Deaths;Probability of death", 1),
    ],
)
def test_a_life_table_is_told_by_its_numbers(tmp_path, header, scale):
    for year in YEARS:
        lines, alive = [header], 100_000
        for age in range(70, 76):
            q = round(0.02 * 1.1 ** (age - 70) - (year - 2001) / 1000, 5)
            lines.append(f"Hombres;{age};{alive};{round(alive * q)};{q * scale:.5f}".replace(".", ","))
            alive -= round(alive * q)
        (tmp_path / f"tabla_{year}.csv").write_text("\n".join(lines))
    data = mortorch.read(tmp_path)
    assert data.grid.populations == ("tabla_male",)
    assert not data.has_exposure
    assert data.rates[0, 0].tolist() == pytest.approx([-math.log(1 - q) for q in (0.02, 0.019, 0.018)], rel=1e-4)


def xtbml(tmp_path, values, axes=("Age", "Year"), content="Population Mortality", scaling=0, tables=1):
    definitions = "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
    one = f"<Table><MetaData><ScalingFactor>{scaling}</ScalingFactor>{definitions}</MetaData><Values>{values}</Values>"
    all_tables = f"{one}</Table>" * tables
    (tmp_path / "t7.xml").write_text(
        f'\ufeff<?xml version="1.0" encoding="utf-8"?><XTbML><ContentClassification><ContentType>{content}'
        f"</ContentType><TableName>Island 2001-2003 - Female</TableName></ContentClassification>{all_tables}</XTbML>"
    )
    return tmp_path / "t7.xml"


def by_age_and(labels):
    def row(age):
        return "".join(f'<Y t="{label}">{(age - 60 - place) / 500}</Y>' for place, label in enumerate(labels))

    return "".join(f'<Axis t="{age}"><Axis>{row(age)}</Axis></Axis>' for age in (70, 71, 72))


def test_xtbml_by_age_and_year_and_as_a_base_table(tmp_path):
    path = xtbml(tmp_path, by_age_and(YEARS))
    (tmp_path / "other.xml").write_text("<notes></notes>")
    data = mortorch.read(tmp_path)
    assert data.grid.populations == ("Island_female",)
    assert data.rates[0, 1, 2].item() == pytest.approx(-math.log(1 - 0.018), rel=1e-4)
    xtbml(tmp_path, '<Axis><Y t="70">0.02</Y><Y t="71">0.03</Y></Axis>', axes=["Age"])
    assert read_base_table(path)["female"].to_dict() == {70: 0.02, 71: 0.03}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"values": by_age_and([1, 2]), "axes": ["Age", "Duration"]}, "XTbML by age and duration, as a select table"),
        ({"values": by_age_and([1, 2]), "axes": []}, "as a select table"),
        ({"tables": 2}, "XTbML with 2 tables"),
        ({"content": "Projection Scale"}, "'Projection Scale', and holds no death probabilities"),
        ({"scaling": 3}, "ScalingFactor 3"),
        ({"values": "<Axis>"}, "damaged XML"),
    ],
)
def test_other_xtbml_is_refused(tmp_path, options, cause):
    with pytest.raises(MortorchError, match=cause):
        mortorch.read(xtbml(tmp_path, **{"values": by_age_and(YEARS), **options}))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ('<?xml version="1.0"?>\n<rows><row age="1"/></rows>', "XML"),
        ('[\n {"age": 1, "year": 2001}]', "JSON"),
        ("<table><tr><td>age</td></tr></table>", "HTML"),
        ("<!DOCTYPE html><html></html>", "web page"),
    ],
)
def test_other_formats_are_named(tmp_path, text, name):
    (tmp_path / "download.txt").write_text(text)
    with pytest.raises(MortorchError, match=rf"download\.txt.* {name}"):
        mortorch.read(tmp_path / "download.txt")
