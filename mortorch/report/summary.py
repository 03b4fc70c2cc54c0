"""What the command prints for people: the summary of a run, and a leaderboard."""

import shutil
import sys
import textwrap
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pandas as pd

from mortorch.actuarial.update.result import ABOUT_THE_DEATHS
from mortorch.evaluation.ranking.export import PRETRAINED_FOOTNOTE, pretrained_rows
from mortorch.report import headlines
from mortorch.report.labels import label_of, main_columns, notes_of, shown
from mortorch.report.update import carriers, changes, deaths

_WIDTH, _LABEL_WIDTH, _NARROWEST_HEADING = 120, 11, 9
_MOST_ROWS, _AGE_STEP = 16, 5
_HEADLINE_SCORES = ("mdape", "mape", "crps", "e0_mae", "e65_mae", "picp", "coverage_95")


def run_summary(metrics: Mapping[str, Any]) -> str:
    """From the content of metrics.json."""
    opening = [_wrapped(text, f"{label}:".ljust(_LABEL_WIDTH)) for label, text in headlines.account(metrics).items()]
    return "\n\n".join(["\n".join(opening), *_blocks(metrics)]) + "\n"


def _blocks(metrics: Mapping[str, Any]) -> Iterator[str]:
    if len(expectancies := headlines.life_expectancies(metrics)):
        yield "\n".join(
            [
                _wrapped(f"Period life expectancy, in years. {metrics['life_expectancy']['note']}"),
                *_first_rows(expectancies, "life_expectancy.csv"),
            ]
        )
    for part, title in headlines.SCORED_PARTS.items():
        if part in metrics:
            remark = [_wrapped(text, "  ") for text in [headlines.about_coverages(metrics[part])] if text]
            yield "\n".join([title, *_pairs(headlines.scores(metrics[part], _HEADLINE_SCORES)), *remark])
    if len(values := headlines.values(metrics)):
        rows, figures = _first_rows(values, "valuation.csv"), headlines.valuation_figures(metrics)
        yield "\n".join([_wrapped(metrics["valuation"]["terms"]), *rows, *_pairs(figures)])
    if update := metrics.get("update"):
        yield "\n".join([_wrapped(update["note"]), *_first_rows(changes(update), "update.csv")])
        if update["deaths"]:
            yield "\n".join([ABOUT_THE_DEATHS, *_first_rows(deaths(update), "update_deaths.csv")])
        yield from map(_wrapped, carriers(update).values())


def leaderboard_text(board: pd.DataFrame, wanted: Collection[str] = ()) -> str:
    """With labels in words and shares in percent. See `main_columns` for `wanted`.

    Among stored rows, an arrow points to those that were run.
    """
    table, pretrained = main_columns(board, wanted).drop(columns="pretrained", errors="ignore"), pretrained_rows(board)
    columns = {label_of(name): [shown(name, value) for value in column.tolist()] for name, column in table.items()}
    names = next(iter(columns.values()))
    for row, is_pretrained in enumerate(pretrained):
        arrow = "" if "stored" not in board else "  " if board["stored"].iloc[row] else "> "
        names[row] = arrow + names[row] + " *" * is_pretrained
    notes = [*[f"* {PRETRAINED_FOOTNOTE}"] * any(pretrained), *notes_of(table)]
    return "\n".join([*_in_blocks(columns), *map(_wrapped, notes)])


def _in_blocks(columns: Mapping[str, list[str]]) -> list[str]:
    """Columns that do not fit into the terminal go on below, beside the first one again. A file gets whole rows."""
    if not sys.stdout.isatty():
        return _aligned(columns)
    first, *others = columns
    blocks, width = [[first]], shutil.get_terminal_size().columns

    def lines_of(names: list[str]) -> list[str]:
        return _aligned({name: columns[name] for name in names})

    for name in others:
        if len(blocks[-1]) > 1 and max(map(len, lines_of([*blocks[-1], name]))) > width:
            blocks.append([first])
        blocks[-1].append(name)
    return [line for block in blocks for line in (*lines_of(block), "")][:-1]


def _first_rows(table: pd.DataFrame, file: str) -> list[str]:
    """Of many ages, every fifth stands for the others."""
    kept = table
    if len(table) > _MOST_ROWS and "Age" in table and table["Age"].nunique() > _AGE_STEP:
        kept = round_ages if len(round_ages := table[table["Age"] % _AGE_STEP == 0]) else table
    kept = kept.head(_MOST_ROWS).fillna("").astype(str)
    lines = _aligned({name: column.tolist() for name, column in kept.items()}, _WIDTH)
    more = [f"... and {len(table) - len(kept)} more in {file}"] * (len(kept) < len(table))
    return [f"  {line}" for line in (*lines, *more)]


def _aligned(columns: Mapping[str, list[str]], narrowest_heading: int = _NARROWEST_HEADING) -> list[str]:
    """The first column is flush left. A long heading takes several lines."""
    headings = {
        name: textwrap.wrap(name, max(narrowest_heading, *map(len, cells)), break_long_words=False)
        for name, cells in columns.items()
    }
    height, padded = max(map(len, headings.values())), list[list[str]]()
    for name, cells in columns.items():
        texts = [*[""] * (height - len(headings[name])), *headings[name], *cells]
        width = max(map(len, texts))
        padded.append([text.rjust(width) if padded else text.ljust(width) for text in texts])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _pairs(figures: Mapping[str, str]) -> list[str]:
    width = max(map(len, figures), default=0)
    return [f"  {label:{width}}  {value:>8}" for label, value in figures.items()]


def _wrapped(text: str, start: str = "") -> str:
    """Each line of the text is wrapped on its own, and all are indented as far as `start` is long."""
    lines = (
        piece
        for line in text.splitlines()
        for piece in textwrap.wrap(line, _WIDTH - len(start), break_long_words=False, break_on_hyphens=False)
    )
    return start + f"\n{' ' * len(start)}".join(lines)
