"""Makes any nn.Module that reads a `Batch` a model, with bagging, intervals, backtests and checkpoints."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import torch
from torch import Generator, Tensor, nn

from mortorch._utils.arguments import (
    Count,
    Key,
    checked,
)
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates, CovariateTable
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, counted, listing, warn
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores
from mortorch.models.declaration import Condition, DataNeeds, Declaration, uses
from mortorch.models.neural.network import CellLoss, Examples, Recipe
from mortorch.models.neural.parts.batch import Batch, Layout, cut_batch
from mortorch.models.neural.parts.lazy_batch import lazy_batch
from mortorch.models.neural.parts.windows import last_ends, share_out_of_range, target_cells, window_ends
from mortorch.models.neural.wrappers.heads import HEADS, Head, QuantileHead, head_of, median_of, name_of, term_of
from mortorch.models.neural.wrappers.member_stack import seeded
from mortorch.models.neural.wrappers.mixing import warn_of_mixing
from mortorch.models.neural.wrappers.module_checks import check_registered, trial
from mortorch.models.neural.wrappers.objective import NO_OUTPUT, TRAINING_LOSS, objective_of, trial_objective
from mortorch.models.neural.wrappers.rollout import roll_out
from mortorch.models.neural.wrappers.wrapper import ModuleClass, ModuleWrapper
from mortorch.uncertainty.spread import accumulated, sampling_variance, trend_share

_LOWER_LEVELS = (0.0005, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.175, 0.25, 0.375)
"""A distribution's quantiles are exact at these levels and their mirror images, and interpolated between them."""

_LEAST_KNOT_GAP = 1e-3
_RANGE_MARGIN = 0.7  # a rate counts as foreign from half or twice the training range on


@checked("model")
class Neural(ModuleWrapper):
    """An ensemble of `module(layout, **settings)`, where `layout` is the `Layout` of the training data.

    The module maps a `Batch` to the log rates of the next years: as a tensor [example, age, horizon], as
    `Quantiles`, a torch distribution, `Deaths` or `Paths`. `WithLoss` adds a term to the loss. If the module has a
    method `training_loss(batch, targets)`, training calls that instead.

    Args:
        module: The module's class, or its dotted path. To load a checkpoint, import the class first.
        window: The years that it reads.
        horizon: The years that it predicts at once. Longer forecasts are recursive.
        covariates: A table as `Covariates` takes it.
        **settings: Further arguments of the module's constructor.
    """

    recipe = Recipe(members=5, max_epochs=50, batch_size=64, learning_rate=3e-3, schedule="one_cycle")
    batch_type: ClassVar[Callable[..., Any]] = Batch

    def __init__(
        self,
        module: ModuleClass,
        window: Count = 10,
        horizon: Count = 1,
        covariates: Annotated[Covariates | CovariateTable | None, Key("covariates")] = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.window, self.horizon = window, horizon
        self.covariates = None if covariates is None else Covariates.of(covariates)
        self.wrap(module, settings)
        self.check_constructor("layout", None)

    def declaration(self) -> Declaration:
        declared = super().declaration()
        assert declared.settings is not None
        takes_loss = Condition(self._takes_loss, "its module's output or training_loss brings a loss of its own")
        learns_errors = Condition(
            lambda given: not _draws_paths(self._facts_for(given["data"])), "its module draws the paths"
        )
        out_of_bag = uses("intervals.out_of_bag", *declared.settings["intervals.out_of_bag"], learns_errors)
        return declared.using(uses("loss", takes_loss) | out_of_bag)

    def _takes_loss(self, given: Mapping[str, Any]) -> bool:
        scored = _scored_and_returned(self._facts_for(given["data"]))[0]
        return scored is None or (scored != NO_OUTPUT and given["loss"].takes_heads)

    def _facts_for(self, data: MortalityData) -> dict[str, Any]:
        """Only a trial shows what a module returns. Its warnings and errors are left to the fit."""
        if self.facts:
            return self.facts
        with warnings.catch_warnings(action="ignore"), suppress(MortorchError):
            return self.study(data)
        return {}

    def data_needs(self) -> DataNeeds:
        return DataNeeds(covariates=self.covariates is not None)

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        return arguments | ({"covariates": self.covariates} if "covariates" in arguments else {})

    def with_covariates(self, table: Covariates | CovariateTable) -> Self:
        """The same members, with the entries of `table` added to the covariates or in their place.

        Args:
            table: A table as `Covariates` takes it.
        """
        assert self.covariates is not None
        twin = copy.copy(self)
        twin.covariates = self.covariates.updated(table)
        return twin

    def check_scenario(self, populations: Sequence[str]) -> None:
        """Warns of added rows that can have no effect, as after a slip in a name.

        Args:
            populations: The names of the populations to forecast.
        """
        if self.covariates and self.covariates.base and (strangers := self.covariates.strangers(populations)):
            warn(f"{self.covariates.name} has rows for {listing(strangers)}, which match no population of the data")

    @property
    def layout(self) -> Layout:
        layout: Layout = self.facts["layout"]
        return layout

    @property
    def history(self) -> int:
        return self.window

    @property
    def has_head(self) -> bool:  # type: ignore[override]
        """Whether the module returns more than plain log rates."""
        return self._head is not None

    @property
    def _head(self) -> type[Head] | None:
        name = _scored_and_returned(self.facts)[1]
        return None if name is None else HEADS[name]

    @property
    def knows_its_noise(self) -> bool:  # type: ignore[override]
        return self._head is not None and self._head.intervals != "members"

    @property
    def draws_paths(self) -> bool:  # type: ignore[override]
        """Whether the module returns `Paths`."""
        return _draws_paths(self.facts)

    @property
    def holds_counting_noise(self) -> bool:
        """Whether its head describes observed rates, and not the underlying ones."""
        return self._head is not None and self._head.is_observed

    @property
    def default_loss(self) -> str:
        return self.recipe.loss if _scored_and_returned(self.facts)[0] is None else "head"

    def construct(self) -> nn.Module:
        # A copy, since a module may make the layout's tensors its parameters.
        return self.kind(copy.deepcopy(self.layout), **self.settings)

    def layout_of(self, data: MortalityData) -> Layout:
        """What the module is built from.

        Args:
            data: The training data.
        """
        return Layout.of(data, self.window, self.horizon, self.covariates)

    def study(self, data: MortalityData) -> dict[str, Any]:
        window_ends(data, self.window)  # refuses data that is too short
        draft = copy.copy(self)
        draft.facts = {"layout": self.layout_of(data)}
        first, second = (draft.instance(stream("trial", number)) for number in range(2))
        check_registered(first, second)
        warn_of_mixing(second, draft._trial_batch(data), draft._central)
        return draft.facts | {"ages": data.ages} | _facts_of_output(first, draft._trial_batch(data))

    def examples(self, data: MortalityData) -> Examples:
        ends = window_ends(data, self.window)
        self._check_data(data, ends)
        batch = cut_batch(data, self.layout, *ends, self.covariates)
        return Examples(tuple(batch), target_cells(data, ends, self.horizon).flatten(1))

    def forward(self, *batch: Tensor) -> Tensor:
        """Median log rates [member, example, age * horizon].

        Args:
            *batch: The fields of a `Batch`, each [member, example, ...].
        """
        return self._of_heads(median_of, batch).flatten(2)

    def cell_losses(self, given: list[Tensor], observed: Observations, loss: CellLoss) -> Tensor:
        return self._losses(self.batch_type, given, given[0].shape[1:-2], observed, loss)

    def losses_in_rows(self, inputs: Sequence[Tensor], rows: Tensor, observed: Observations, loss: CellLoss) -> Tensor:
        if type(self).cell_losses is not Neural.cell_losses:
            return super().losses_in_rows(inputs, rows, observed, loss)
        leading = (rows.shape[1], *inputs[0].shape[1:-2])
        return self._losses(partial(lazy_batch, self.batch_type, inputs), [rows], leading, observed, loss)

    @property
    def reads_targets(self) -> bool:
        return type(self).cell_losses is not Neural.cell_losses or self._members_read_targets

    @property
    def _members_read_targets(self) -> bool:
        return _scored_and_returned(self.facts)[0] is not None or hasattr(self.kind, TRAINING_LOSS)

    def _losses(
        self,
        batch_of: Callable[..., Any],
        given: list[Tensor],
        leading: Sequence[int],
        observed: Observations,
        loss: CellLoss,
    ) -> Tensor:
        """`batch_of` makes a member's batch of its part of `given`. `leading` are its sizes before the ages."""
        scored = _scored_and_returned(self.facts)[0]
        if scored not in (None, NO_OUTPUT) and not loss.takes_heads:
            raise MortorchError(
                f"the loss {type(loss).__name__} cannot train what {self.kind.__name__} returns; "
                "leave the loss unset, or return plain log rates"
            )

        def log_rates_and_term(member: Callable[..., object], *inputs: Tensor) -> Tensor:
            output = member(batch_of(*inputs))
            head = head_of(output, len(self.layout.ages), self.horizon, leading)
            self._check_kind(name_of(head), scored)
            assert isinstance(head, Tensor)
            return torch.stack([head.float(), term_of(output, head).float()])

        def with_targets(member: Callable[..., object], *inputs: Tensor) -> Tensor:
            shape = (*leading, len(self.layout.ages), self.horizon)
            targets = Observations(*(part.reshape(shape) for part in inputs[len(given) :]))
            output, term = objective = objective_of(member, self.kind, batch_of(*inputs[: len(given)]), targets)
            self._check_kind(objective.kind, scored)
            if isinstance(output, Tensor):
                return torch.stack([output.float(), term.float()])
            return (term if output is None else loss(output, targets) + term)[None]

        if self._members_read_targets:
            parts = self.stack.run(with_targets, *given, *torch.broadcast_tensors(*observed))
        else:
            parts = self.stack.run(log_rates_and_term, *given)
        if scored is not None:
            return parts.flatten(3)[:, 0]
        log_rates, term = parts.flatten(3).unbind(1)
        return loss(log_rates, observed) + term  # a loss of plain log rates takes all members at once

    def with_variance(self, *given: Tensor) -> tuple[Tensor, Tensor]:
        batch = self.batch_type(*given)
        below, median, above = self._quantiles(batch, [-1.0, 0.0, 1.0])
        sampling = sampling_variance(median, batch.exposure[..., -1:]) * batch.has_exposure[..., None, None]
        variance = ((above - below) / 2) ** 2
        share = trend_share(variance, sampling * self.holds_counting_noise)
        return median.flatten(2), (variance * share).flatten(2)

    def project(self, data: MortalityData, steps: int, own_forecasts: bool) -> Tensor:
        def medians(batch: Batch) -> Tensor:
            return self._of_heads(median_of, batch)[None]

        return self._roll_out(medians, data, steps, own_forecasts)[0]

    def knots(self, level: float) -> list[float]:
        """The normal scores that describe the head: those of its own levels, or of many and of the interval.

        Args:
            level: The level of the interval.
        """
        lower = ((1 - level) / 2, *_LOWER_LEVELS)
        knots = [0.0]
        for score in normal_scores(self.facts["levels"] or [*lower, *(1 - probability for probability in lower)]):
            if all(abs(score - knot) > _LEAST_KNOT_GAP for knot in knots):
                knots.append(score)
        return sorted(knots)

    def project_spread(self, data: MortalityData, steps: int, scores: list[float], year_correlation: float) -> Tensor:
        """The parts of a `Spread`, joined along their first axis, for the mean of the members' quantiles.

        Args:
            data: The data whose last years the forecast starts from.
            steps: The number of years to forecast.
            scores: The normal scores of the quantiles, from `knots`.
            year_correlation: The correlation of the errors of successive years.
        """
        projected = self._roll_out(lambda batch: self._quantiles(batch, [0.0, *scores]), data, steps, False)
        quantiles = projected.double().mean(1)
        median, curve = quantiles[0], QuantileCurve(quantiles.new_tensor(scores), quantiles[1:] - quantiles[0])
        exposure = data.exposure_at_end
        sampling = sampling_variance(median, exposure) * (data.has_exposure & (exposure > 0))
        return torch.cat(accumulated(curve, sampling * self.holds_counting_noise, self.horizon, year_correlation))

    def project_paths(self, data: MortalityData, steps: int, per_member: int, generator: Generator) -> Tensor:
        """Log rates [path, population, age, step] of a module that returns `Paths`. Each continues its own draws.

        Args:
            data: The data whose last years the forecast starts from.
            steps: The number of years to forecast.
            per_member: The number of paths that each member draws.
            generator: The source of the draws.
        """

        def one_sample(head: Any) -> Tensor:
            # Chosen at random, since a module may return fixed scenarios.
            draws: Tensor = head.log_rates
            choice = torch.randint(draws.shape[-1], (len(draws),), generator=generator, device="cpu")
            return draws[torch.arange(len(draws), device=draws.device), ..., choice.to(draws.device)]

        def predict(batch: Batch) -> Tensor:
            # A member's paths are its examples.
            by_member = [values.unflatten(0, (self.size, per_member)).flatten(1, 2) for values in batch]
            draws = self._of_heads(one_sample, by_member, generator)
            return draws.unflatten(1, (per_member, -1)).flatten(0, 1)[None]

        return self._roll_out(predict, data, steps, True, self.size * per_member)[0]

    def out_of_range(self, data: MortalityData) -> Tensor:
        self._check_grid(data)
        bounds = torch.stack([self.layout.low - _RANGE_MARGIN, self.layout.high + _RANGE_MARGIN])
        return share_out_of_range(data, self.window, bounds)

    def _trial_batch(self, data: MortalityData) -> Any:
        population, end = window_ends(data, self.window)
        return cut_batch(data, self.layout, population[:3], end[:3], self.covariates)

    def _central(self, module: nn.Module, fields: list[Tensor]) -> Tensor:
        batch = self.batch_type(*fields)
        return median_of(head_of(module(batch), len(self.layout.ages), self.horizon, batch.country.shape))

    def _roll_out(
        self, predict: Callable[[Batch], Tensor], data: MortalityData, steps: int, own_forecasts: bool, copies: int = 0
    ) -> Tensor:
        """It continues one history for each member, or else as many `copies`."""
        self._check_data(data, last_ends(data, self.window))
        return roll_out(predict, data, self.layout, self.covariates, copies or self.size, steps, own_forecasts)

    def _quantiles(self, batch: Batch, scores: list[float]) -> Tensor:
        """[score, member, example, age, horizon]."""
        return self._of_heads(lambda head: head.quantiles(scores), batch).transpose(0, 1)

    def _of_heads(
        self, function: Callable[[Any], Tensor], batch: Sequence[Tensor], generator: Generator | None = None
    ) -> Tensor:
        """`function` of each member's checked output. The members draw from `generator`, if there is one."""

        def task(member: Callable[[Batch], object], *inputs: Tensor) -> Tensor:
            given = self.batch_type(*inputs)
            with nullcontext() if generator is None else seeded(generator, given.mask.device):
                output = member(given)
            head = head_of(output, len(self.layout.ages), self.horizon, given.mask.shape[:-2])
            self._check_kind(name_of(head), _scored_and_returned(self.facts)[1])
            return function(head)

        return self.stack.run(task, *batch)

    def _check_kind(self, found: str | None, expected: str | None) -> None:
        if found != expected:
            raise MortorchError(f"{self.kind.__name__} must return the same kind of output in training and after")

    def _check_grid(self, data: MortalityData) -> None:
        if (data.ages, data.grid.year_step) != (self.layout.ages, self.layout.year_step):
            raise MortorchError(
                f"{self.kind.__name__} was trained on the ages {listing(self.layout.ages)} in steps of "
                f"{counted(self.layout.year_step, 'year')} and needs just those, unlike {data}"
            )

    def _check_data(self, data: MortalityData, ends: tuple[Tensor, Tensor]) -> None:
        self._check_grid(data)
        self._check_labels(data, lambda: cut_batch(data, self.layout, ends[0][:1], ends[1][:1], self.covariates))

    def _labels(self, data: MortalityData) -> dict[str, tuple[Sequence[str | None], Sequence[str | None]]]:
        """For each field of the batch that holds positions: the data's labels, and those of training."""
        return {"country": (data.grid.countries, self.layout.countries), "sex": (data.grid.sexes, self.layout.sexes)}

    def _check_labels(self, data: MortalityData, some_batch: Callable[[], Any]) -> None:
        """A new country or sex is refused only if the module reads that field."""
        refusals = {}
        for field, (given, known) in self._labels(data).items():
            if unknown := [label for label in dict.fromkeys(given) if label not in known]:
                refusals[field] = (
                    f"{self.kind.__name__} reads batch.{field}, and was trained on {listing(known)} but not on "
                    f"{listing(unknown)}; leave those out, or fit it again with them"
                )
        if refusals:
            trial(self.instance(stream("trial")), some_batch(), refusals)


def _facts_of_output(module: nn.Module, batch: Any) -> dict[str, Any]:
    head = trial(module, batch)
    levels = head.levels if isinstance(head, QuantileHead) else None
    facts = {"has_head": not isinstance(head, Tensor), "levels": levels}
    heads = trial_objective(module, batch).kind, name_of(head)
    # Only where they say more, so that the facts still equal those of stored ensembles, with which it may be merged.
    return facts if heads == _scored_and_returned(facts) else facts | {"scored": heads[0], "head": heads[1]}


def _draws_paths(facts: Mapping[str, Any]) -> bool:
    name = _scored_and_returned(facts)[1]
    return name is not None and HEADS[name].intervals == "paths"


def _scored_and_returned(facts: Mapping[str, Any]) -> tuple[str | None, str | None]:
    """The names of the heads that training scores and that a forecast gets. None stands for plain log rates."""
    if facts.get("has_head") and "head" not in facts:
        return ("QuantileHead",) * 2 if facts["levels"] else ("DistributionHead",) * 2
    return facts.get("scored"), facts.get("head")
