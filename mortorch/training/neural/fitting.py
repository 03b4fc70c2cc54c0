"""Fits a bagging ensemble of networks, or fine-tunes one."""

from dataclasses import replace

import torch

from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.dynamics import RandomWalk
from mortorch.errors import MortorchError, warn
from mortorch.models.neural.network import Examples, Network
from mortorch.training.fitted import report_empty_cells
from mortorch.training.losses import LOSSES
from mortorch.training.neural.bagging import Plan, train_members
from mortorch.training.neural.fitted import FittedEnsemble
from mortorch.training.neural.noise import fit_noise
from mortorch.training.options import Options


def set_up(model: Network, data: MortalityData, options: Options) -> tuple[Network, Examples, Observations, Options]:
    """The network with its facts, its examples, their targets [example, output], and the settled options."""
    loss = model.recipe.loss if data.has_exposure or not LOSSES[model.recipe.loss].needs_exposure else "mae"
    options = options.with_loss(loss, "log" if model.output == "log" else "rate", data)
    network = model
    if not hasattr(model, "stack"):
        network = model.with_arguments()
        network.facts = network.study(data)
    examples = network.examples(data)
    targets = options.observations(data).map(lambda values: values.float().flatten()[examples.cells.clamp(min=0)])
    weight = targets.weight * (examples.cells >= 0)
    return network, examples, targets._replace(weight=weight), options


def fit_ensemble(model: Network, data: MortalityData, options: Options, unweighted: MortalityData) -> FittedEnsemble:
    """`unweighted` is the data with its cells of weight 0, which a forecast reads so that its window has no gap."""
    if options.jump_off != "fitted" or options.dynamics not in (None, RandomWalk()):
        warn("dynamics and jump_off have no effect on a network")
    network, examples, targets, options = set_up(model, data, options)
    network, losses, seconds = train_members(network, examples.inputs, targets, options, type(model).__name__)
    plan = Plan.of(network, options)
    summary = {
        "n_parameters": sum(values.numel() for values in network.parameters()) // network.size,
        "members": network.size,
        "epochs": plan.epochs,
        "batch_size": plan.batch_size,
        "examples": len(examples.cells),
        "seconds": seconds,
    } | report_empty_cells(data)
    members = [(plan.seed, number) for number in plan.members]
    wanted = options.intervals.noise or network.knows_its_noise
    noise = fit_noise(network, data, examples, targets, options, members) if wanted else None
    years_back = data.last_observed[:, None, None] - torch.arange(len(data.years), device=data.mask.device)
    recent = unweighted.masked((years_back < 0) | (years_back >= network.history)).trimmed()
    return FittedEnsemble(
        data.grid, replace(options, weights=None).detached(), summary, network, recent, losses, noise, members
    )


def fine_tune(start: object, data: MortalityData, options: Options, unweighted: MortalityData) -> FittedEnsemble:
    """Trains every member further: by default for 5 epochs at a twentieth of its learning rate."""
    if not isinstance(start, FittedEnsemble):
        raise MortorchError("only an ensemble of networks can be fine-tuned; fit other models afresh")
    if options.ensemble.size not in (None, start.network.size):
        raise MortorchError(f"fine-tuning keeps the {start.network.size} members; leave ensemble.size unset")
    given = options.trainer
    rate = given.learning_rate or start.network.recipe.learning_rate / 20
    trainer = replace(given, max_epochs=given.max_epochs or 5, learning_rate=rate)
    options = replace(options, trainer=trainer, ensemble=replace(options.ensemble, size=start.network.size))
    tuned = fit_ensemble(start.network, data, options, unweighted)
    return replace(tuned, summary=tuned.summary | {"last_training_year": max(start.last_training_year, data.years[-1])})
