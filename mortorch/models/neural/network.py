"""What every network provides to bagging, intervals and checkpoints."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Generator, Tensor, nn

from mortorch._utils.arguments import Natural, check_argument
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, listing
from mortorch.models.declaration import (
    COUNTING_NOISE,
    ENSEMBLE_TRAINING,
    FORECASTING,
    Condition,
    DataNeeds,
    Declaration,
    Model,
    losses_with_default,
    schedule_interval,
    uses,
)
from mortorch.models.neural.parts import saved_facts
from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.parts.device_and_precision import with_tensors
from mortorch.models.neural.parts.layers import Generators
from mortorch.models.neural.parts.lazy_batch import rows_of
from mortorch.models.neural.parts.scaling import OUTPUTS as OUTPUTS
from mortorch.models.neural.parts.scaling import SCALINGS as SCALINGS
from mortorch.models.neural.parts.scaling import from_log_rate as from_log_rate
from mortorch.models.neural.parts.scaling import scaled as scaled
from mortorch.models.neural.parts.scaling import scaling_of as scaling_of
from mortorch.models.neural.parts.scaling import to_log_rate as to_log_rate
from mortorch.models.neural.parts.windows import window_ends

_MEMBER_COUNTRIES_PER_PASS = 1000
_WITHOUT_VALIDATION_YEARS = Condition(lambda given: given["validation"] is None, "there are validation years")
_IN_A_FIT = Condition(lambda given: given["data"] is not None, "the noise is learned in the fit")
_WITH_NOISE = Condition(lambda given: given["intervals.noise"], "intervals.noise is off")


@dataclass(frozen=True)
class Recipe:
    """How a network is trained unless the user says otherwise.

    Args:
        members: The size of the ensemble.
        max_epochs: The passes through the examples.
        batch_size: The examples of one step.
        learning_rate: That of Adam.
        schedule: How the learning rate changes, as in `trainer.schedule`.
        weight_decay: As in `trainer.weight_decay`.
        loss: The name of the loss.
        chunk: How many members train at once.
        bootstrap: Whether each member trains on a bootstrap sample of the examples.
        validation_share: The share of the examples that is held out to pick the best epoch.
    """

    members: int = 20
    max_epochs: int = 100
    batch_size: int = 100
    learning_rate: float = 1e-3
    schedule: str = "constant"
    weight_decay: float = 0.0
    loss: str = "mae"
    chunk: int = 20
    bootstrap: bool = True
    validation_share: float = 0.0


class CellLoss(Protocol):
    """What a network needs of a loss. `takes_heads` is whether quantiles or a distribution may be the prediction."""

    takes_heads: ClassVar[bool]

    def __call__(self, prediction: Any, observed: Observations, /) -> Tensor: ...


class Examples(NamedTuple):
    """Inputs [example, ...] and, for each output, its place in the flattened data grid.

    `cells` is [example, output], and -1 for an output that has no target. If only the first
    `originals` examples are real, the rest repeat their targets with disturbed inputs.
    """

    inputs: tuple[Tensor, ...]
    cells: Tensor
    originals: int | None = None


class Network(Model, nn.Module):
    """A description of a network and, once `spawn` has made them, its ensemble members.

    `facts` is what all members take from the training data: ages, scaling, vocabularies. They stay
    on the CPU, and are part of the `state_dict`. `stack` holds the members, with a leading member axis on every
    parameter and buffer.
    `forward` maps inputs [member, example, ...] to log rates [member, example, output].
    """

    recipe = Recipe()
    output = "log"
    horizon = 1  # the years that `forward` predicts at once
    reads_history = True
    reads_other_populations = False  # whether a forecast depends on other countries, so that all are forecast at once
    knows_its_noise = False  # whether it gives the variance of the trend itself, and needs no noise network
    has_head = False  # whether it wraps a module that returns more than plain log rates, as `Neural` may
    draws_paths = False  # whether it samples the forecast's paths itself
    # The facts in which a state dict must agree with the network that loads it.
    _fixed_labels: tuple[str, ...] = ("ages", "window", "horizon", "covariates", "features", "year_step")
    stack: nn.Module

    def __init__(self) -> None:
        super().__init__()
        self.facts: dict[str, Any] = {}
        self._fact_copies: dict[tuple[str, torch.device], tuple[Tensor, Tensor]] = {}

    def declaration(self) -> Declaration:
        settings = FORECASTING | ENSEMBLE_TRAINING | COUNTING_NOISE | uses("loss weights validation")
        settings |= schedule_interval(by_default=self.recipe.schedule != "constant")
        settings |= uses("trainer.validation_share", _WITHOUT_VALIDATION_YEARS)
        resamples = Condition(
            lambda given: self.recipe.bootstrap if given["ensemble.bootstrap"] is None else given["ensemble.bootstrap"],
            "every member sees all examples; set ensemble.bootstrap=true",
        )
        settings |= uses("intervals.out_of_bag", _IN_A_FIT, resamples, *[_WITH_NOISE] * (not self.knows_its_noise))
        return Declaration(
            settings,
            data=self.data_needs(),
            losses=losses_with_default(self.default_loss),
            solver="Adam",
            intervals=f"members, {'its own variance' if self.knows_its_noise else 'noise network'}",
            family="network",
        )

    def data_needs(self) -> DataNeeds:
        """The data that it takes."""
        return DataNeeds()

    def study(self, data: MortalityData) -> dict[str, Any]:
        """The facts of the training data.

        Args:
            data: The training data.
        """
        raise NotImplementedError

    def build(self, generators: Generators) -> nn.Module:
        """The layers of one new member per generator.

        Args:
            generators: The source of each member's first weights.
        """
        raise NotImplementedError

    def examples(self, data: MortalityData) -> Examples:
        """All training examples that this data gives.

        Args:
            data: The training or validation data.
        """
        raise NotImplementedError

    def training_ends(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        """The population and the last year's position of each window behind the `examples`."""
        return window_ends(data, self.least_history)

    def inputs_from(self, batch: Batch, layout: Layout) -> tuple[Tensor, ...]:
        """The inputs that `examples` holds for these windows. So a network reads nothing that a user's module can't."""
        return tuple(batch)

    def lesson_from(
        self, batch: Batch, targets: Observations, layout: Layout, generator: Generator
    ) -> tuple[tuple[Tensor, ...], Observations]:
        """The inputs and targets [window, age, horizon] of a loss. In training, a network may add disturbed windows."""
        return self.inputs_from(batch, layout), targets

    def project(self, data: MortalityData, steps: int, own_forecasts: bool) -> Tensor:
        """Log rates [member, population, age, step] after each population's last year.

        Args:
            data: The data whose last years the forecast starts from.
            steps: The number of years to forecast.
            own_forecasts: Whether a recursive network feeds each member its own forecasts, or else the ensemble's
                mean.
        """
        raise NotImplementedError

    def cell_losses(self, given: list[Tensor], observed: Observations, loss: CellLoss) -> Tensor:
        """What training minimises, [member, example, output].

        Args:
            given: The inputs of `forward`.
            observed: The targets, [member, example, output].
            loss: Gives the unweighted loss of each cell.
        """
        return loss(self(*given).float(), observed)

    def losses_in_rows(self, inputs: Sequence[Tensor], rows: Tensor, observed: Observations, loss: CellLoss) -> Tensor:
        """`cell_losses` for some of the examples. A network that reads few of its inputs need not gather all.

        Args:
            inputs: Those of all examples, each [example, ...].
            rows: The examples of each member, [member, example].
            observed: The targets of those rows, [member, example, output].
            loss: Gives the unweighted loss of each cell.
        """
        return self.cell_losses([rows_of(values, rows) for values in inputs], observed, loss)

    @property
    def reads_targets(self) -> bool:
        """Whether `cell_losses` may do more with the targets than hand them to the loss."""
        return type(self).cell_losses is not Network.cell_losses

    def with_variance(self, *given: Tensor) -> tuple[Tensor, Tensor]:
        """If it `knows_its_noise`: the output of `forward`, and its variance.

        Args:
            *given: The inputs of `forward`.
        """
        raise NotImplementedError

    def project_variance(self, data: MortalityData, steps: int) -> Tensor:
        """If it `knows_its_noise`: the variance that goes with `project`.

        Args:
            data: The data whose last years the forecast starts from.
            steps: The number of years to forecast.
        """
        raise NotImplementedError

    def with_covariates(self, table: Any) -> Self:
        """If its `data_needs` include covariates: the same members, with the entries of `table` added to them.

        Args:
            table: A table as `Covariates` takes it.
        """
        return self

    def check_scenario(self, populations: Sequence[str]) -> None:
        """Warns of what was given for a forecast but can have no effect.

        Args:
            populations: The names of the populations to forecast.
        """

    def out_of_range(self, data: MortalityData) -> Tensor:
        """The share of each population's inputs that lies outside the training data's range."""
        return data.deaths.new_zeros(len(data.populations))

    @property
    def default_loss(self) -> str:
        """The name of the loss that trains it unless the user gives one."""
        return self.recipe.loss

    @property
    def history(self) -> int:
        """The years before the jump-off, itself included, that a forecast reads."""
        return 1

    @property
    def least_history(self) -> int:
        """The years of those that it cannot do without."""
        return self.history

    @property
    def has_members(self) -> bool:
        """Whether it has layers. Until it is spawned or restored, a network only describes them."""
        return "stack" in self._modules

    @property
    def size(self) -> int:
        return len(next(self.stack.parameters()))

    @property
    def countries_per_pass(self) -> int:
        """How many countries `project` should get at once, which bounds its memory."""
        return max(1, _MEMBER_COUNTRIES_PER_PASS // self.size)

    def fact_on(self, name: str, device: torch.device) -> Tensor:
        """A tensor of `facts`. It is copied to a device only once."""
        fact: Tensor = self.facts[name]
        if fact.device == device:
            return fact
        if self._fact_copies.get((name, device), (None,))[0] is not fact:
            with torch.inference_mode(False):  # a later call may need gradients
                self._fact_copies[name, device] = fact, fact.to(device)
        return self._fact_copies[name, device][1]

    def on_device(self, device: torch.device) -> Self:
        """A twin that computes on this device. Its gradients reach this network's parameters."""
        return with_tensors(self, lambda values: values.to(device))

    def groups(self, size: int) -> list[Self]:
        """Twins that each hold `size` of the members, without copying them."""
        if size >= self.size:
            return [self]
        return [with_tensors(self, itemgetter(slice(start, start + size))) for start in range(0, self.size, size)]

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        if not self.has_members:
            name = type(self).__name__
            raise MortorchError(
                f"this {name} has no layers yet, since their sizes depend on the data; "
                f"mortorch.to_module({name}(...), data) gives a module that you can call and train"
            )
        return super().__call__(*inputs, **named)

    def spawn(self, generators: Generators) -> Self:
        """A network with the same facts and new members."""
        twin = copy.copy(self)
        twin._modules = {}
        twin.stack = self.build(generators)
        return twin

    def with_members(self, states: Sequence[dict[str, Tensor]]) -> Self:
        """A network with the same facts and the members of all `states`, ready to predict."""
        joined = {name: torch.cat([state[name] for state in states]) for name in states[0]}
        twin = self.spawn([stream("overwritten")] * len(next(iter(joined.values()))))
        twin.stack.load_state_dict(joined)
        return twin.eval().requires_grad_(False)

    def fallback(self) -> str | None:
        """Why training had to run the members one at a time, if it had to."""
        return None

    def members(self, start: int, stop: int) -> dict[str, Tensor]:
        return {name: values[start:stop] for name, values in self.stack.state_dict().items()}

    def member(self, index: int) -> nn.Module:
        """A copy of one member, by default as a network of that member alone."""
        self.check_member(index)
        return self.with_members([self.members(index, index + 1)])

    def check_member(self, index: int) -> None:
        check_argument("a member's position", index, Natural)
        if index >= self.size:
            raise MortorchError(f"the ensemble has the members 0 to {self.size - 1}, and no member {index}")

    def unfused(self) -> Self:
        """The network in plain torch operators, which keep the most in memory. It shares the members."""
        return self

    def for_all_members(self, *inputs: Tensor) -> Tensor:
        """The output of every member for the same inputs [example, ...]."""
        result: Tensor = self(*(values.expand(self.size, *values.shape) for values in inputs))
        return result

    def learned(self) -> dict[str, Any] | None:
        return {"facts": self.facts, "members": self.members(0, self.size)} if self.has_members else None

    def restore(self, learned: dict[str, Any]) -> None:
        self.facts = learned["facts"]
        self.stack = self.with_members([learned["members"]]).stack
        self.eval()

    def with_saved_facts(self, entries: dict[str, Tensor]) -> Self:
        """A twin with the facts of a state dict, or this network if it has them already.

        Args:
            entries: The entries whose names begin with `facts.`.
        """
        if not entries or (facts := saved_facts.facts_from(entries, self.facts)) is self.facts:
            return self
        twin = copy.copy(self)
        twin.facts = facts
        saved, present = saved_facts.flattened(facts), saved_facts.flattened(self.facts)
        other = [name for name, label in saved.items() if isinstance(label, tuple | int) and label != present[name]]
        refused = [name for name in other if name.rpartition(".")[2] in self._fixed_labels]
        if not refused and _member_shapes(twin.spawn([stream("overwritten")])) != _member_shapes(self):
            refused = [name for name in other if isinstance(saved[name], tuple) and name != "layout.years"]
        if refused:
            theirs, ours = (
                listing(label) if isinstance(label, tuple) else label
                for label in (saved[refused[0]], present[refused[0]])
            )
            raise MortorchError(
                f"the state dict is of a network for the {refused[0].rpartition('.')[2]} [{theirs}], but this "
                f"{type(self).__name__} was built for [{ours}]; build it with the data and settings of the saved one"
            )
        return twin

    def _adopt_facts(self, facts: dict[str, Any]) -> None:
        """Takes other facts, and renews whatever was derived from the former ones."""
        self.facts = facts

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: values for name, values in saved_facts.entries_of(self.facts).items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if self.has_members and self.facts:
            entries = saved_facts.entries_under(state_dict, prefix)
            if not entries and any(name.startswith(prefix) for name in state_dict):
                saved_facts.warn_of_missing_scaling()
            if (twin := self.with_saved_facts(entries)) is not self:
                self._adopt_facts(twin.facts)
            for name in entries:
                del state_dict[prefix + name]
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def check_ages(self, data: MortalityData) -> None:
        data.grid.require_single_years(type(self).__name__)
        ages = self.facts["ages"]
        if data.ages != ages:
            raise MortorchError(
                f"this {type(self).__name__} was trained on ages {ages[0]}-{ages[-1]} and needs "
                f"just those, but the data has {data.ages[0]}-{data.ages[-1]}"
            )


def _member_shapes(network: Network) -> list[torch.Size]:
    return [values.shape[1:] for values in network.stack.state_dict().values()]
