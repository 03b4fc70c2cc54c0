"""Tables for a paper, as Markdown and LaTeX."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from mortorch._utils.arguments import checked
from mortorch.errors import check_choice
from mortorch.evaluation.ranking.notes import notes_below
from mortorch.evaluation.ranking.populations_won import POPULATIONS_WON
from mortorch.evaluation.ranking.seeds import SPREAD_ENDING

PRETRAINED_FOOTNOTE = "Pretrained on more data than the other entries saw."
_LOWER_IS_BETTER = (
    "bias mae mse rmse mape mdape deviance interval_score crps log_score log_mae log_mse e0_mae e65_mae annuity_mae "
    "cohort_annuity_mae ae_mae variogram delta_aic delta_aicc delta_bic"
).split()
_HIGHER_IS_BETTER = ("skill", "win_rate", *POPULATIONS_WON)
_DIGITS, _WIDEST_RATIO = 4, 1000
_MARKDOWN_SPECIALS = re.compile(r"[\\`*\[\]<>|~$&]|(?<![^\W_])_|_(?![^\W_])")
_LATEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # At the start of a row, these would be read as arguments of the line break before it.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)


class _Markup(NamedTuple):
    escaped: Callable[[str], str]
    bold: Callable[[str], str]
    minus: str
    plus_minus: str
    dagger: str


def number(value: Any) -> str:
    """Four significant digits; whole numbers of a thousand and more keep theirs.

    Args:
        value: A cell of a table. None and NaN give an empty text.
    """
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return "" if value != value else f"{value:.2f}".removesuffix(".00") if abs(value) >= 1000 else f"{value:.4g}"


def without_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.dropna(axis="columns", how="all") if len(table) else table


def pretrained_rows(table: pd.DataFrame) -> list[bool]:
    """For each row, whether it gets the mark of `PRETRAINED_FOOTNOTE`."""
    return table["pretrained"].isin([True]).tolist() if "pretrained" in table else [False] * len(table)


@checked()
def to_markdown(table: pd.DataFrame, headings: Mapping[Any, str] | None = None) -> str:
    """A pipe table with the best value of each score in bold, and the table's notes below it.

    A row of several seeds shows each score as mean ± standard deviation, and a pretrained entry gets a dagger.

    Args:
        table: A leaderboard or any other table.
        headings: The columns to show, in their order, each with the text above it. The numbers of such a column get
            equal decimals.
    """
    markup = _Markup(_markdown_text, "**{}**".format, minus="-", plus_minus="±", dagger=" †")
    header, rows, numeric = _texts(table, headings, markup)
    rule = ["---:" if is_number else ":---" for is_number in numeric]
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
    notes = [*[f"† {PRETRAINED_FOOTNOTE}"] * any(pretrained_rows(table)), *notes_below(table, headings)]
    return "\n".join([*lines, *(f"\n{_markdown_text(note)}" for note in notes)]) + "\n"


@checked()
def to_latex(table: pd.DataFrame, headings: Mapping[Any, str] | None = None) -> str:
    """A tabular for the package booktabs, with the best value of each score in bold, and the notes as comments.

    Seeds and pretrained entries are shown as by `to_markdown`.

    Args:
        table: A leaderboard or any other table.
        headings: The columns to show, in their order, each with the text above it. The numbers of such a column get
            equal decimals.
    """
    markup = _Markup(_latex_text, r"\textbf{{{}}}".format, minus="$-$", plus_minus=r"$\pm$", dagger=r"$^\dagger$")
    header, rows, numeric = _texts(table, headings, markup)
    head, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    begin = r"\begin{tabular}{" + "".join("r" if is_number else "l" for is_number in numeric) + "}"
    notes = [f"% {_one_line(note)}" for note in notes_below(table, headings)]
    footnote = rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {markup.dagger}{PRETRAINED_FOOTNOTE}}} \\"
    end = [r"\bottomrule", *[footnote] * any(pretrained_rows(table)), r"\end{tabular}"]
    return "\n".join([*notes, begin, r"\toprule", head, r"\midrule", *body, *end]) + "\n"


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _markdown_text(text: str) -> str:
    return _MARKDOWN_SPECIALS.sub(r"\\\g<0>", _one_line(text))


def _latex_text(text: str) -> str:
    return _one_line(text).translate(_LATEX_ESCAPES)


def _texts(
    table: pd.DataFrame, headings: Mapping[str, str] | None, markup: _Markup
) -> tuple[list[str], list[list[str]], list[bool]]:
    """The header, the rows, and which columns hold numbers. An index of labels becomes the first column."""
    # Only the first rows of a leaderboard with a breakdown share their cells, and so compete.
    competing = table.attrs.get("competing_rows", len(table))
    if table.index.name or not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index(names=None if any(table.index.names) else "model")
    table = table.reset_index(drop=True)
    for name in headings or ():
        check_choice("each column of the headings", name, list(table.columns))
    spreads = {name: table[f"{name}{SPREAD_ENDING}"] for name in _shown_with_spread(table, headings or {})}
    marked, merged = pretrained_rows(table), ["pretrained", *(spread.name for spread in spreads.values())]
    table = table[list(headings)] if headings else without_empty_columns(table.drop(columns=merged, errors="ignore"))
    columns: list[list[str]] = []
    numeric = [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
    for (name, column), is_numeric in zip(table.items(), numeric, strict=True):
        best = best_rows(str(name), column.head(competing))
        numbers = _with_equal_decimals(column) if headings else list(map(number, column.tolist()))
        texts = [markup.escaped(text) for text in numbers]
        texts = [re.sub("^-", markup.minus, text) if is_numeric else text for text in texts]
        texts = [markup.bold(text) if row in best else text for row, text in enumerate(texts)]
        for row, spread in spreads[name].dropna().items() if name in spreads else ():
            texts[row] += f" {markup.plus_minus} {_spread_text(spread, numbers[row] if headings else '')}"
        if not columns:
            texts = [text + markup.dagger * is_marked for text, is_marked in zip(texts, marked, strict=True)]
        columns.append(texts)
    header = [markup.escaped(str(name)) for name in (headings.values() if headings else table.columns)]
    return header, [list(row) for row in zip(*columns, strict=True)], numeric


def _shown_with_spread(table: pd.DataFrame, headings: Mapping[str, str]) -> list[Any]:
    """The scores whose spread over seeds stands beside them, since it has no heading of its own."""
    spreads = set(table.columns) - set(headings) if "seeds" in table else set()
    return [name for name in table if f"{name}{SPREAD_ENDING}" in spreads]


def _spread_text(spread: float, mean_text: str) -> str:
    """With the decimals of a mean that has any, and else with two digits."""
    if decimals := re.fullmatch(r"-?\d+\.(\d+)", mean_text):
        return f"{spread:.{len(decimals[1])}f}"
    return number(float(f"{spread:.2g}"))


def _with_equal_decimals(column: pd.Series) -> list[str]:
    """As many as the column's largest number has, unless a small one would then be rounded to nothing."""
    texts = list(map(number, column.tolist()))
    if column.dtype.kind != "f" or any("e" in text or "inf" in text for text in texts):
        return texts
    sizes = column.abs()[column.abs() > 0]
    if sizes.empty or sizes.min() < sizes.max() / _WIDEST_RATIO:
        return texts
    decimals = max(0, _DIGITS - 1 - math.floor(math.log10(sizes.max())))
    decimals = min(decimals, max(len(text.partition(".")[2]) for text in texts))
    return [text and f"{value:.{decimals}f}" for text, value in zip(texts, column.tolist(), strict=True)]


def best_rows(name: str, column: pd.Series) -> set[int]:
    """Coverage and width have no best value: a narrow interval may simply be wrong."""
    if name not in (*_LOWER_IS_BETTER, *_HIGHER_IS_BETTER) or column.dtype.kind != "f" or column.count() < 2:
        return set()
    badness = -column if name in _HIGHER_IS_BETTER else column.abs()
    return set(column.index[badness == badness.min()])
