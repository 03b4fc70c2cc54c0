"""Fits a bagging ensemble of networks."""

from dataclasses import replace

import torch

from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import warn
from mortorch.models.neural.network import Examples, Network
from mortorch.training.neural.bagging import Plan, train_members
from mortorch.training.neural.fitted import FittedEnsemble
from mortorch.training.options import Options


def targets_of(examples: Examples, observed: Observations) -> Observations:
    """The observations [example, output] that the examples predict."""
    cells = examples.cells
    targets = observed.map(lambda values: values.float().flatten()[cells.clamp(min=0)])
    return targets._replace(weight=targets.weight * (cells >= 0))


def fit_ensemble(model: Network, data: MortalityData, options: Options) -> FittedEnsemble:
    options = options.with_loss(model.recipe.loss, "log" if model.output == "log" else "rate", data)
    network = model.with_arguments()
    network.facts = network.study(data)
    examples = network.examples(data)
    targets = targets_of(examples, options.observations(data))
    label = type(model).__name__
    network, losses, seconds = train_members(network, examples.inputs, targets, options, label)
    plan = Plan.of(network, options)
    summary = {
        "n_parameters": sum(values.numel() for values in network.parameters()) // network.size,
        "members": network.size,
        "epochs": plan.epochs,
        "batch_size": plan.batch_size,
        "examples": len(examples.cells),
        "seconds": seconds,
    }
    if substituted := int((data.mask & (data.deaths == 0)).sum()):
        summary["substituted_cells"] = substituted
        warn(f"{substituted} cells have no deaths; their log rates count half a death")
    years = torch.arange(len(data.years), device=data.mask.device)
    recent = data.masked(years <= data.last_observed[:, None, None] - network.history).trimmed()
    return FittedEnsemble(data.grid, replace(options, weights=None).detached(), summary, network, recent, losses)
