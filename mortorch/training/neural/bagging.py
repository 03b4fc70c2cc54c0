"""Trains the members of an ensemble."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from mortorch.data.observations import Observations
from mortorch.models.neural.network import Network
from mortorch.randomness import stream
from mortorch.training import engine
from mortorch.training.losses import Loss
from mortorch.training.neural import sharding
from mortorch.training.neural.ensemble_module import Bagging as Bagging
from mortorch.training.neural.plan import Plan as Plan
from mortorch.training.neural.plan import Supervised
from mortorch.training.neural.plan import bootstrap_sample as bootstrap_sample
from mortorch.training.neural.resuming import Resuming, state_file
from mortorch.training.options import Options


class Trained(NamedTuple):
    """`losses` are [member, epoch]. `seconds` includes the training before a resume."""

    network: Network
    losses: Tensor
    seconds: float


def chunk_for(
    network: Network, inputs: tuple[Tensor, ...], targets: Observations, loss: Loss, batch: int, memory: int
) -> int:
    """The members that train at once in so many bytes, beside the data."""
    probe = network.unfused().spawn([stream("probe")]).eval()
    given, observed = [own[None, :batch].clone() for own in inputs], targets.map(lambda own: own[None, :batch].clone())
    reserved = sum(values.nbytes for values in (*inputs, *targets))
    return sharding.members_that_fit(lambda: probe.cell_losses(given, observed, loss.for_members()), reserved, memory)


def train_members(
    network: Network, inputs: tuple[Tensor, ...], targets: Observations, options: Options, label: str
) -> Trained:
    """Trains new members or, if `network` has some, continues with those."""
    module = run_bagging(network, Supervised(inputs, targets), None, options, label)
    return Trained(network.with_members(module.members()), module.losses(), float(module.seconds))


def run_bagging(
    network: Network, examples: Supervised, validation: Supervised | None, options: Options, label: str
) -> Bagging:
    """The module after its training, with the members and their curves."""
    assert options.loss is not None
    plan, trainer = Plan.of(network, options), options.trainer
    if options.ensemble.chunk is None and (memory := sharding.device_memory(trainer)):
        share = math.ceil(len(plan.members) / (trainer.devices * trainer.num_nodes))
        plan = replace(plan, chunk=min(share, chunk_for(network, *examples, options.loss, plan.batch_size, memory)))
    module = Bagging(network, *examples, options.loss, plan, trainer, validation)
    resuming = [Resuming(state_file(network, module, options.loss), module)] if trainer.resume_dir else []
    if any(own.finished for own in resuming):
        module.take_kept_weights()
        return module
    engine.run(
        module,
        module.steps(),
        replace(trainer, callbacks=[*resuming, *trainer.callbacks]),
        label=label,
        epochs=plan.epochs,
        validates=validation is not None,
        **sharding.hardware(trainer),
    )
    return module
