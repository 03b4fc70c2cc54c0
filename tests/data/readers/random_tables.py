"""Writes the same invented mortality in the many ways of statistical offices and spreadsheets."""

import csv
import random
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

AGES, YEARS, SEXES = range(84, 92), range(2015, 2019), ("female", "male")

NAMES = {
    "age": ["age", "Age", "Age (years)", "x", "Alter", "AGE_GROUP", "Age last birthday"],
    "year": ["year", "Year", "Calendar year", "TIME_PERIOD", "Jahr", "Period"],
    "sex": ["sex", "Sex", "Gender", "Geschlecht"],
    "deaths": ["deaths", "Deaths", "Number of deaths", "Dx", "Deaths (number)", "Gestorbene", "Deaths, all causes"],
    "exposure": ["exposure", "Exposures", "Person-years", "Exposure (central)", "Exposure to risk", "Ext", "ETR"],
    "initial": ["Initial exposure", "Exposure (initial)", "exposure_initial", "Exposure [start of year]"],
    "mid": ["Mid-year population", "Population (30 June)", "Mean population", "Population, 1 July"],
    "january": ["Population on 1 January", "Population (1 Jan)", "pop_jan1", "Population at start of year"],
    "december": ["Population on 31 December", "Population (31.12.)", "Year-end population"],
    "rate": ["mx", "rate", "Death rate", "Central death rate", "m(x)", "nMx", "Mortality rate (mx)"],
    "probability": [
        "qx",
        "q(x)",
        "Probability of dying",
        "Mortality rate (qx)",
        "nqx",
        "Rate [q]",
        "Death probability",
    ],
}
RATIO_UNITS = {
    "per 1000": 1e3,
    "per 1,000": 1e3,
    "per 100 000": 1e5,
    "per 100k": 1e5,
    "per thousand": 1e3,
    "‰": 1e3,
    "%": 100,
    "per 10,000": 1e4,
    "je 1000 Einwohner": 1e3,
    "x 1000": 1e3,
    "per 10": 10,
    "per 10^5": 1e5,
}
COUNT_UNITS = {
    "thousands": 1e-3,
    "in 1000s": 1e-3,
    "'000": 1e-3,
    "millions": 1e-6,
    "in hundreds": 1e-2,
    "in 1 000": 1e-3,
}
CONTENTS = [
    *[("deaths", other) for other in ("exposure", "initial", "mid", "january", "december", "rate")],
    ("rate",),
    ("probability",),
    ("rate", "exposure"),
    ("probability", "exposure"),
    ("deaths", "exposure", "rate"),
]
SEX_CODES = [
    ("female", "male"),
    ("F", "M"),
    ("Women", "Men"),
    ("weiblich", "männlich"),
    ("2", "1"),
    ("K", "M"),
    ("1", "0"),
]
TITLES = ["Table 3", "Mortality in the total population", "Source: M. Rate, Statistics Office", "Men and women"]
FILE_NAMES = [
    "table",
    "M.study",
    "export (1)",
    "data_f",
    "rates",
    "mx_final",
    "Deaths 2015-2018",
    "total",
    "e",
    "q1_report",
]
# Sentences that say nothing of the table, with what a reader might take for a unit, a sex or a quantity.
PROSE = [
    "{who} at {number} percent interest",
    "{who}, premiums up {number}% since {year}",
    "{who} charges a fee of 3 {ratio}",
    "The percentage of smokers in {who}",
    "{who} pays {many} of pensions",
    "Benefits of {who} in {many}",
    "{many} and {many}",
    "{who} has {number} doctors {ratio}",
    "{many} of deaths were checked by {who}",
    "Exposure to dust among {many} of miners",
    "The probability that {who} is wound up",
    "Initial exposure to asbestos at {who}",
    "Probability of ruin",
    "Initial report of {who}, at the mean salary",
    "Interest rates paid by {who}",
    "A new cohort of trainees joins {who}",
    "{who} is 40% female",
    "{who}",
]
PROSE_WORDS = {
    "who": [
        "Man Valley",
        "the Isle of Man",
        "Women's Institute staff fund",
        "Working Men's Club",
        "Male Voice Choir",
        "Union of Rural Women",
        "Men at Work",
        "Female Founders Trust",
        "Total Oil",
    ],
    "many": ["hundreds", "thousands", "millions"],
    "ratio": ["per 1000", "per mille", "per 100,000", "per hundred", "per million"],
    "number": ["2.5", "3", "10", "100"],
    "year": ["1990", "2015"],
}
DECOYS = {"ex": 5.5, "Life expectancy": 5.5, "lx": 41234.0, "Standard error": 0.004, "Rate, lower 95% limit": 0.05}


def true_values() -> pd.DataFrame:
    """Indexed by sex, year and age. The population grows linearly, so all its counts give the same exposure."""
    index = pd.MultiIndex.from_product([SEXES, YEARS, AGES], names=["sex", "year", "age"])
    sex, year, age = (index.get_level_values(level).to_numpy() for level in range(3))
    rate = np.where(sex == "male", 0.11, 0.075) * np.exp(0.11 * (age - 84) - 0.02 * (year - 2015))
    growth = 2400.0
    exposure = 61_234.5 - 4321 * (age - 84) + growth * (year - 2015) + 9000 * (sex == "female")
    deaths = rate * exposure
    values = {"deaths": deaths, "exposure": exposure, "initial": exposure + deaths / 2, "mid": exposure}
    values |= {"january": exposure - growth / 2, "december": exposure + growth / 2}
    return pd.DataFrame(values | {"rate": rate, "probability": 1 - np.exp(-rate)}, index)


@dataclass
class Sheet:
    name: str
    title: list[str]
    frame: pd.DataFrame
    footer: list[str]

    def write(self, folder, separator=",", encoding="utf-8", respell=str):
        with (folder / f"{self.name}.csv").open("w", encoding=encoding, newline="") as file:
            rows = [*([line] for line in self.title), self.frame.columns, *self.frame.itertuples(index=False)]
            rows += [[line] for line in self.footer]
            csv.writer(file, delimiter=separator).writerows(
                [respell(cell) if isinstance(cell, str) else f"{cell:.10g}" for cell in row] for row in rows
            )


def random_sheets(seed: int) -> list[Sheet]:
    """The files of one folder."""
    draw = random.Random(seed)
    content = draw.choice(CONTENTS)
    age, year, sex = (draw.choice(NAMES[role]) for role in ("age", "year", "sex"))
    values, names, unit_line = _named_values(draw, content)
    codes = dict(zip(SEXES, draw.choice(SEX_CODES), strict=True))
    frame = values.rename(columns=names).rename(index=codes, level="sex").rename_axis([sex, year, age])
    title = draw.sample(TITLES, draw.randrange(2))
    below = draw.random() < 0.3
    title, footer = (title, [f"Note: {line}" for line in unit_line]) if below else (title + unit_line, [])
    layouts = ["long", "long", "sex in headers", "measure column", "years across"]
    layout = draw.choice(layouts + ["file by sex"] * (codes["male"].isalpha() and codes["female"] != "K"))
    if layout == "years across":
        return [
            Sheet(
                f"table {number}",
                [name, *title] if quantity == content[-1] else [name],
                frame[name].unstack(year).reset_index(),
                footer * (quantity == content[-1]),
            )
            for number, (quantity, name) in enumerate(names.items())
        ]
    if layout == "file by sex":
        stem = draw.choice(["table_{}", "{} table", "north.{}"])
        return [Sheet(stem.format(code), title, frame.loc[code].reset_index(), footer) for code in codes.values()]
    if layout == "sex in headers":
        frame, pattern = frame.unstack(sex), draw.choice(["{0} {1}", "{1}_{0}", "{0} ({1})"])
        frame.columns = [pattern.format(*column) for column in frame.columns]
    elif layout == "measure column":
        frame = frame.rename_axis(columns=draw.choice(["Measure", "indicator"])).stack().to_frame("Value")
    elif draw.random() < 0.4:
        decoy = draw.choice(list(DECOYS))
        frame[decoy] = DECOYS[decoy] * np.linspace(1.2, 0.8, len(frame))
    frame = frame.reset_index()
    return [Sheet(draw.choice(FILE_NAMES), title, frame[draw.sample(list(frame), frame.shape[1])], footer)]


def with_prose(sheets: list[Sheet], seed: int) -> list[Sheet]:
    """The same tables under a further title and, if one file is all there is, another name."""
    draw = random.Random(seed)

    def sentence():
        return draw.choice(PROSE).format(**{slot: draw.choice(words) for slot, words in PROSE_WORDS.items()})

    name = sentence().replace(" ", draw.choice(" _-"))
    return [
        replace(sheet, name=name if len(sheets) == 1 else sheet.name, title=[sentence(), *sheet.title])
        for sheet in sheets
    ]


def plain_sheet(seed: int) -> Sheet:
    """A table without a sex or a unit, of any few ages, at a level from that of annuitants to that of 1950."""
    draw = random.Random(seed)
    first, step = draw.randrange(0, 90), draw.choice([1, 1, 5])
    ages = range(first, min(first + step * draw.randrange(4, 30), 106), step)
    frame = pd.MultiIndex.from_product([YEARS, ages], names=["year", "age"]).to_frame(index=False)
    rate = draw.uniform(0.4, 2) * (3e-4 + 2.5e-5 * np.exp(0.095 * frame.age) + 4e-3 * (frame.age == 0))
    exposure = draw.choice([2e4, 3e5, 2e6]) * np.exp(-frame.age / 60)
    values = {"deaths": (rate * exposure).round(draw.choice([0, 0, 2])), "exposure": exposure.round(), "rate": rate}
    values |= {"qx": 1 - np.exp(-rate * step), "mx": rate}
    held = draw.choice([("deaths", "exposure"), ("rate",), ("qx",), ("mx", "exposure"), ("deaths", "mx")])
    return Sheet("table", [], frame.assign(**{name: values[name] for name in held}), [])


def _named_values(draw, content):
    """The last quantity may have a unit: in its name, in a line of its own, or left unsaid."""
    values, last = true_values()[list(content)], content[-1]
    names = {quantity: draw.choice(NAMES[quantity]) for quantity in content}
    if draw.random() < 0.4:
        return values, names, []
    unit, factor = draw.choice(list((RATIO_UNITS if last in ("rate", "probability") else COUNT_UNITS).items()))
    values = values.assign(**{last: values[last] * factor})
    place = draw.choice(["{} ({})", "{} [{}]", "{}, {}", "{} {}", "line", "line", "unsaid"])
    if place == "line":
        return values, names, [f"{names[last]}, {unit}"]
    # A tenfold rate can be human, and nothing betrays the size of an exposure that stands beside rates.
    if place != "unsaid" or factor == 10 or (content[0] in ("rate", "probability") and last == "exposure"):
        names[last] = place.replace("unsaid", "{} ({})").format(names[last], unit)
    return values, names, []
