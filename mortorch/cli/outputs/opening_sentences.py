"""What a run has read, fitted and forecast, as the sentences that its summary and its report open with."""

from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig

from mortorch.cli.jobs.predictor import trains
from mortorch.errors import counted, listing
from mortorch.evaluation.ranking.notes import ABOUT_VALIDATION
from mortorch.evaluation.splitting import Split
from mortorch.forecast import Forecast
from mortorch.report.labels import described, duration, span, years_of
from mortorch.training.fitted import Fitted

_FAR_ABOVE_ONE = 2


def opening_sentences(
    config: DictConfig, name: str, split: Split | None, fitted: Fitted, forecast: Forecast, seconds: float
) -> dict[str, str]:
    """`split` is None if a checkpoint forecasts from its own data. `seconds` is the time that this run took to fit."""
    sentences = {}
    if split is not None:
        source = f", from {config.data.path}" if config.data.path else ""
        sentences["Data"] = described(split.whole.grid) + source
    sentences["Model"] = _model(config, name, fitted, seconds)
    if "pearson_dispersion" in fitted.summary:
        sentences["Fit"] = _dispersion(fitted.summary["pearson_dispersion"])
    ahead = [year for year in forecast.years if year > min(forecast.jump_off)]
    sentences["Forecast"] = f"{span(ahead[0], forecast.grid.last_year)}, {_intervals(forecast)}"
    if split is not None and (scored := _scored(config, split)):
        sentences["Scored on"] = scored
    return sentences


def _scored(config: DictConfig, split: Split) -> str:
    """A checkpoint that is only loaded has no backtest."""
    lines = []
    if split.test:
        caution = f". {ABOUT_VALIDATION}" * (split.purpose == "validation")
        lines.append(f"the {split.purpose} years {years_of(split.test.grid)}{caution}")
    if split.task.origins and trains(config):
        lines.append(f"a backtest, with a fresh fit up to each of the years {listing(split.task.origins)}")
    return "\n".join(lines)


def _model(config: DictConfig, name: str, fitted: Fitted, seconds: float) -> str:
    summary = fitted.summary
    if not trains(config):
        done = f"loaded from a checkpoint that was trained on years up to {fitted.last_training_year}"
        done += f", and grown by {counted(config.grow, 'member')} in {duration(seconds)}" if config.grow else ""
    elif isinstance(summary.get("weights"), str):
        done = f"with the shipped weights {summary['weights']}"
    else:
        verb = "fine-tuned on" if config.checkpoint else "fitted to"
        done = f"{verb} the years {years_of(fitted.grid)} in {duration(seconds)}"
    sizes = _sizes(summary)
    return f"{name}, {done}" + f" ({sizes})" * bool(sizes)


def _sizes(summary: Mapping[str, Any]) -> str:
    nouns = {"members": "member", "n_parameters": "parameter", "epochs": "epoch"}
    parts = [counted(summary[key], noun) for key, noun in nouns.items() if isinstance(summary.get(key), int)]
    if isinstance(summary.get("n_parameters"), float):
        parts.append(f"{summary['n_parameters']:,.1f} effective parameters")
    if "converged" in summary:
        parts.append("converged" if summary["converged"] else "NOT converged")
    return ", ".join(parts)


def _dispersion(dispersion: float) -> str:
    if dispersion < _FAR_ABOVE_ONE:
        return f"Pearson dispersion {dispersion:.2f} (chance alone gives 1)"
    return (
        f"Pearson dispersion {dispersion:.1f}: deaths lie {dispersion**0.5:.1f} times as far from the fit as chance "
        "explains; loss=negative_binomial and intervals=residual_bootstrap allow for that"
    )


def _intervals(forecast: Forecast) -> str:
    if not forecast.has_intervals:
        return "without intervals"
    kind = "the rates that will be observed" if forecast.observed else "the underlying rates, without chance deaths"
    return f"with {forecast.level * 100:g}% intervals for {kind}"
