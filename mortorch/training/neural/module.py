"""Builds the trainable module of a network, with the windows that go with it."""

from dataclasses import replace

from torch import Tensor
from torch.nn import functional

from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.models.neural.network import Network
from mortorch.models.neural.neural import Neural
from mortorch.randomness import stream
from mortorch.training.neural.datasets import WindowDataModule
from mortorch.training.neural.fitted import FittedEnsemble
from mortorch.training.neural.fitting import FINE_TUNING_SLOWDOWN, set_up, training_part
from mortorch.training.neural.trainable import NetworkModule, UserModule
from mortorch.training.options import Options
from mortorch.training.validation import held_out


def network_module(model: Network | FittedEnsemble, data: MortalityData, options: Options) -> NetworkModule:
    """One member, new or copied from a fitted ensemble. `ensemble.first_member` says which.

    A new member starts from the same weights as that member of `mortorch.fit` with the same seed.
    """
    if options.ensemble.size not in (None, 1) or options.ensemble.bootstrap or options.intervals.out_of_bag:
        raise MortorchError(
            "a module is one member and sees all windows, so ensemble.size, ensemble.bootstrap and "
            "intervals.out_of_bag cannot take effect; mortorch.fit trains an ensemble"
        )
    start = model.network if isinstance(model, FittedEnsemble) else model
    network, examples, _, settled = set_up(start, *training_part(data, options))
    options = replace(options, loss=settled.loss)
    learning_rate = network.recipe.learning_rate
    if hasattr(network, "stack"):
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
