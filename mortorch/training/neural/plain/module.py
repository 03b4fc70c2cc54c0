"""The trainable module of a network: how it is built, and which batches it accepts."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import torch
from torch import Generator, Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader

from mortorch._utils.arguments import Wanted, check_argument
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, listing
from mortorch.models.neural.network import Network
from mortorch.models.neural.parts import saved_facts
from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.parts.layers import RandomLayer
from mortorch.models.neural.parts.panel_batch import PanelBatch, PanelLayout
from mortorch.models.neural.wrappers.heads import head_of
from mortorch.models.neural.wrappers.member_stack import Task, seeded
from mortorch.models.neural.wrappers.neural import Neural
from mortorch.models.neural.wrappers.objective import calling
from mortorch.models.neural.wrappers.panel import Panel
from mortorch.training.lightning.trainable_module import TrainableModule
from mortorch.training.neural.fitted import FittedEnsemble
from mortorch.training.neural.fitting import FINE_TUNING_SLOWDOWN, predictor_of, set_up, training_part
from mortorch.training.neural.plain.datasets import Item, PanelDataModule, WindowDataModule, WindowDataset
from mortorch.training.options import Options
from mortorch.training.validation import held_out

_LEAST_TOTAL_WEIGHT = 1e-12
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_LAST_YEAR = "last_training_year"  # the entry of a state dict
_Input = Annotated[Batch, Wanted("a mortorch.Batch, the first of the two parts of a loader's batch")]
_PanelInput = Annotated[PanelBatch, Wanted("a mortorch.PanelBatch, as module.train_dataloader() gives")]
_REMEDY = "use module.train_dataloader(), or give your dataset the window, the horizon and layout=module.layout"


class NetworkModule(TrainableModule):
    """Maps a `Batch` to log rates [example, age, horizon]. `model` is a network of one member.

    `datamodule` holds the windows that the network trains on, and `layout` describes them. Dropout
    and other noise follow from the seed and the number of calls in training mode.
    """

    def __init__(
        self,
        network: Network,
        data: MortalityData,
        options: Options,
        datamodule: WindowDataModule,
        learning_rate: float,
    ) -> None:
        super().__init__(options)
        self.model, self.data, self.datamodule = network, data, datamodule
        self.default_learning_rate, self.default_weight_decay = learning_rate, network.recipe.weight_decay
        self.last_training_year = data.years[-1]
        self.unweighted = data  # with the cells of weight 0, which a forecast still reads
        self.training_calls = 0
        self._reseed()  # so that `model` can be called on its own too

    @property
    def layout(self) -> Layout:
        return self.datamodule.layout

    def forward(self, batch: Batch) -> Any:
        network = self._network()
        check_batch(batch, self.layout, network.reads_history)
        self._reseed()
        return network.for_all_members(*network.inputs_from(batch, self.layout)).reshape(*batch.ages.shape, -1)

    def loss(self, batch: Any = None) -> Tensor:
        """The weighted mean of the cells' losses, for a pair of a `Batch` and its targets."""
        assert self.options.loss is not None
        network, (batch, targets) = self._network(), checked_pair(batch)
        check_batch(batch, self.layout, network.reads_history)
        inputs, targets = network.lesson_from(batch, targets, self.layout, self._reseed())
        observed = targets.map(lambda values: values.reshape(1, len(inputs[0]), -1))
        cells = network.cell_losses([values[None] for values in inputs], observed, self.options.loss.for_members())
        return (cells * observed.weight).sum() / observed.weight.sum().clamp(min=_LEAST_TOTAL_WEIGHT)

    def validation_step(self, batch: Any, _: int) -> Tensor:
        """A batch counts by its targets, of which windows near the ends of the validation years have fewer."""
        loss, targets = self.loss(batch), int(batch[1].weight.count_nonzero())
        self.log("val/loss", loss, on_step=False, on_epoch=True, batch_size=targets, sync_dist=True)
        return loss

    def predictor(self) -> FittedEnsemble:
        if not all(values.isfinite().all() for values in self.parameters()):
            raise MortorchError("the module's parameters are not finite; train it again with a lower learning rate")
        summary = {"last_training_year": self.last_training_year}
        with torch.inference_mode(False), torch.enable_grad():  # the noise network trains
            return predictor_of(self._frozen_copy(), self.data, self.options, summary, self.unweighted)

    def train_dataloader(self) -> DataLoader[Item]:
        return self.datamodule.train_dataloader()

    def val_dataloader(self) -> DataLoader[Item] | list[Item]:
        return self.datamodule.val_dataloader()

    def on_train_start(self) -> None:
        for dataset in self._checked_datasets(self.trainer.train_dataloader):
            self.last_training_year = max(self.last_training_year, dataset.data.years[-1])

    def on_validation_start(self) -> None:
        self._checked_datasets(self.trainer.val_dataloaders)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["training_calls"] = self.training_calls

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.training_calls = checkpoint["training_calls"]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + _LAST_YEAR] = torch.tensor(self.last_training_year, device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        self._load_facts(state_dict, prefix)
        # The predictor must know which years the weights have seen, or it would be scored on them.
        self.last_training_year = max(self.last_training_year, int(state_dict.pop(prefix + _LAST_YEAR, 0)))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _load_facts(self, state: dict[str, Any], prefix: str) -> None:
        """`model` loads its facts itself. This refuses those that cannot serve the data, before anything changes."""
        network = self._network()
        if (saved := network.with_saved_facts(saved_facts.entries_under(state, f"{prefix}model."))) is not network:
            saved.examples(self.data)

    def _network(self) -> Network:
        assert isinstance(self.model, Network)
        return self.model

    def _frozen_copy(self) -> Network:
        network = self._network()
        return network.with_members([network.members(0, 1)])

    def _reseed(self) -> Generator:
        """Gives the random layers the stream of this call, and returns it."""
        if torch.compiler.is_exporting():  # an exported program draws from the global generator
            return torch.default_generator
        self.training_calls += self.training
        generator = stream(self.options.seed, "noise", self.options.ensemble.first_member, self.training_calls)
        for layer in self.model.modules():
            if isinstance(layer, RandomLayer):
                layer.reseed([generator])
        return generator

    def _checked_datasets(self, loaders: Any) -> list[WindowDataset]:
        datasets = [
            getattr(loader, "dataset", None) for loader in (loaders if isinstance(loaders, list) else [loaders])
        ]
        windows = [dataset for dataset in datasets if isinstance(dataset, WindowDataset)]
        for dataset in windows:
            check_labels(dataset.layout, self.layout)
        return windows


class UserModule(NetworkModule):
    """The module of `models.Neural`. `model` is an instance of the user's class, and a head is returned as it is."""

    def __init__(self, network: Neural, *arguments: Any) -> None:
        super().__init__(network, *arguments)
        self._description = (network,)  # in a tuple, so that its own parameters are not registered
        self.model = network.member(0)

    def forward(self, batch: Batch) -> Any:
        check_batch(batch, self.layout, reads_history=True)
        with self._seeded(batch.ages.device):
            output = self.model(batch)
        head = head_of(output, len(self.layout.ages), self.layout.horizon, batch.ages.shape[:-1])
        return head if isinstance(output, Tensor) else output

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        entries = saved_facts.entries_of(self._description[0].facts)
        destination.update({prefix + name: values for name, values in entries.items()})

    def _load_facts(self, state: dict[str, Any], prefix: str) -> None:
        """The user's instance knows nothing of facts. It gets what it would hold had it been built from them."""
        network, entries = self._description[0], saved_facts.entries_under(state, prefix)
        if not entries and any(name.startswith(prefix) for name in state):
            saved_facts.warn_of_missing_scaling()
        if (saved := network.with_saved_facts(entries)) is not network:
            examples = len(saved.examples(training_part(self.data, self.options)[0]).cells)
            self.datamodule = _datamodule(saved, self.data, self.options, examples)
            _renew_constants(self.model, *(twin.instance(stream("overwritten")) for twin in (network, saved)))
            self._description = (saved,)
        for name in entries:
            del state[prefix + name]

    def _seeded(self, device: torch.device) -> AbstractContextManager[None]:
        return seeded(self._reseed(), device)

    def _network(self) -> Network:
        network = copy.copy(self._description[0])
        network._modules = {"stack": _OneMember(calling(self.model), self._seeded)}
        return network

    def _frozen_copy(self) -> Network:
        return self._description[0].with_modules([self.model])


def _renew_constants(module: nn.Module, former: nn.Module, renewed: nn.Module) -> None:
    """Gives `module` the plain attributes and the buffers in which `renewed` differs from `former`."""
    device = next(module.parameters()).device
    for part, before, after in zip(module.modules(), former.modules(), renewed.modules(), strict=True):
        for name, value in (vars(after) | after._buffers).items():
            if (
                name not in _OF_EVERY_MODULE
                and _is_constant(value)
                and not _is_same(value, getattr(before, name, None))
            ):
                present = getattr(part, name, None)
                place = present if isinstance(present, Tensor) else device
                setattr(part, name, value.to(place) if isinstance(value, Tensor) else value)


def _is_same(first: object, second: object) -> bool:
    """Only numbers and texts are compared. These are what a user may have set since, such as a dropout rate."""
    return isinstance(first, str | int | float | None) and first == second


def _is_constant(value: object) -> bool:
    """Whether it holds data alone, and no reference to the layers of its instance."""
    if isinstance(value, tuple | list | dict):
        return all(map(_is_constant, value.values() if isinstance(value, dict) else value))
    if isinstance(value, Tensor):
        return not value.requires_grad
    return isinstance(value, str | int | float | np.generic | np.ndarray | Layout | None)


class _OneMember(nn.Module):
    """Stands in for a `MemberStack`, so that the network's own loss runs on the user's instance."""

    def __init__(
        self, member: Callable[..., Any], seeding: Callable[[torch.device], AbstractContextManager[None]]
    ) -> None:
        super().__init__()
        self.member, self.seeding = member, seeding

    def run(self, task: Task, *inputs: Tensor) -> Tensor:
        with self.seeding(inputs[0].device):
            return task(self.member, *(values[0] for values in inputs))[None]


def network_module(model: Network | FittedEnsemble, data: MortalityData, options: Options) -> NetworkModule:
    """One member, new or copied from a fitted ensemble. `ensemble.first_member` says which.

    A new member starts from the same weights as that member of `mortorch.fit` with the same seed.
    """
    start = model.network if isinstance(model, FittedEnsemble) else model
    network, examples, _, settled = set_up(start, *training_part(data, options))
    options = replace(options, loss=settled.loss)
    learning_rate = network.recipe.learning_rate
    if network.has_members:
        network, learning_rate = _chosen_member(network, options), learning_rate / FINE_TUNING_SLOWDOWN
    else:
        network = network.spawn([stream(options.seed, "weights", options.ensemble.first_member)])
    datamodule = _datamodule(network, data, options, len(examples.cells))
    arguments = data, options, datamodule, learning_rate
    module = UserModule(network, *arguments) if isinstance(network, Neural) else NetworkModule(network, *arguments)
    if isinstance(model, FittedEnsemble):
        module.last_training_year = max(module.last_training_year, model.last_training_year)
    return module.train()


def _chosen_member(network: Network, options: Options) -> Network:
    position = options.ensemble.first_member
    if network.size > 1 and options.ensemble.size is None and position == 0:
        raise MortorchError(
            f"a module is one member, but this ensemble has {network.size}; "
            "choose one, as in ensemble=mortorch.Ensemble(size=1, first_member=0)"
        )
    network.check_member(position)
    member = network.spawn([stream("overwritten")])
    member.stack.load_state_dict(network.members(position, position + 1))
    return member


def _datamodule(network: Network, data: MortalityData, options: Options, examples: int) -> WindowDataModule:
    """The windows behind the network's `examples`. By default, a batch holds as many examples as one of `fit`."""
    training, whole = held_out(data, options.validation)
    if isinstance(network, Panel):
        size, weights = (
            options.trainer.batch_size or network.recipe.batch_size,
            _cell_weights(data, training, whole, options),
        )
        return PanelDataModule(network, data, options.validation, batch_size=size, weights=weights, seed=options.seed)
    ends = network.training_ends(training), network.training_ends(whole)
    windows_per_example = len(ends[0][0]) / examples
    return WindowDataModule(
        data,
        options.validation,
        network.history,
        network.horizon,
        options.trainer.batch_size or max(1, round(network.recipe.batch_size * windows_per_example)),
        network.covariates if isinstance(network, Neural) else None,
        network.facts.get("layout"),
        weights=_cell_weights(data, training, whole, options),
        ends=ends,
        seed=options.seed,
    )


def _cell_weights(data: MortalityData, training: MortalityData, whole: MortalityData, options: Options) -> Tensor:
    """Those of the loss, which come from the training years, times the user's, which are 1 beyond `data`."""
    assert options.loss is not None
    weights = options.loss.weights(training)
    if options.weights is None:
        return weights
    given = options.weights.to(weights).expand(data.grid.shape)
    return weights * functional.pad(given, (0, len(whole.years) - len(data.years)), value=1)


def check_batch(batch: Batch, layout: Layout, reads_history: bool) -> None:
    is_panel = isinstance(layout, PanelLayout)
    check_argument("a module's input", batch, _PanelInput if is_panel else _Input)
    if batch.ages.dim() != 2 + is_panel:
        raise MortorchError("the batch has no example axis; take it from a DataLoader, or as a slice like dataset[:1]")
    if not torch.compiler.is_exporting():  # which knows shapes, but no values
        _require("ages", tuple(batch.ages.flatten(0, -2)[0].tolist()), layout.ages)
    if reads_history:
        _require("window", batch.years.shape[-1], layout.window)
    _require("horizon", batch.future_years.shape[-1], layout.horizon)
    _require("number of covariates", batch.covariates.shape[-2], len(layout.covariates))


def checked_pair(pair: object) -> tuple[Any, Observations]:
    match pair:
        case (Batch() | PanelBatch() as batch, Observations() as targets):
            wanted = (*batch.ages.shape, batch.future_years.shape[-1])
            if any(values.shape != wanted for values in targets):
                raise MortorchError(f"the targets of this batch must all be [example, age, horizon] = {list(wanted)}")
            return batch, targets
    raise MortorchError(
        "a network's loss takes a batch with its targets: for pair in module.train_dataloader(): module.loss(pair)"
    )


def check_labels(given: Layout, layout: Layout) -> None:
    """A batch holds only positions, so other labels would silently pick the wrong embeddings and covariates."""
    for name in ("countries", "sexes", "covariates"):
        _require(name, getattr(given, name), getattr(layout, name))


def _require(name: str, given: object, wanted: object) -> None:
    if given != wanted:
        shown = [f"[{listing(value)}]" if isinstance(value, tuple) else value for value in (wanted, given)]
        raise MortorchError(f"the module was built for the {name} {shown[0]}, but got {shown[1]}; {_REMEDY}")
