"""Trains the members of an ensemble."""

from dataclasses import replace
from typing import NamedTuple

import lightning
from torch import Tensor

from mortorch._utils.launch import joint_launch
from mortorch.data.observations import Observations
from mortorch.models.neural.network import Network
from mortorch.training.lightning import engine
from mortorch.training.neural.bagging import sharding
from mortorch.training.neural.bagging.ensemble_module import Bagging
from mortorch.training.neural.bagging.plan import Plan, Supervised
from mortorch.training.neural.bagging.resuming import Resuming, restore_members
from mortorch.training.neural.bagging.saved_state import Training
from mortorch.training.neural.hardware.arrangement import Agreement, chunk_of, kernel_of, kernel_record
from mortorch.training.options import Options


class Trained(NamedTuple):
    """`losses` are [member, epoch]. `seconds` includes the training before a resume."""

    network: Network
    losses: Tensor
    seconds: float


def train_members(
    network: Network, inputs: tuple[Tensor, ...], targets: Observations, options: Options, label: str
) -> Trained:
    """Trains new members or, if `network` has some, continues with those."""
    module = run_bagging(network, Supervised(inputs, targets), None, options, label)
    return Trained(module.trained_network(), module.losses(), float(module.seconds))


def run_bagging(
    network: Network, examples: Supervised, validation: Supervised | None, options: Options, label: str
) -> Bagging:
    """The module after its training, with the members and their curves."""
    assert options.loss is not None
    plan, trainer = Plan.of(network, options), options.trainer
    training = Training(network, examples, validation, options.loss, plan, trainer)
    file, state = training.saved_state() if trainer.resume_dir else (None, {})
    earlier_kernel = state.get("kernel", {})
    if state.get("finished"):
        module = Bagging(network, *examples, options.loss, plan, trainer, validation)
        module.kernel = earlier_kernel
        restore_members(module, state)
        module.take_kept_weights()
        return module
    plan = replace(plan, chunk=chunk_of(training, options.ensemble.chunk))
    choice = kernel_of(training, plan.chunk, earlier_kernel.get("kernel"))
    choice = replace(choice, seconds=choice.seconds or earlier_kernel.get("kernel_seconds", {}))
    module = Bagging(choice.network, *examples, options.loss, plan, trainer, validation)
    module.kernel = kernel_record(choice)
    callbacks: list[lightning.Callback] = [Agreement(training, choice)] if joint_launch(trainer.processes) else []
    callbacks += [Resuming(file, state, training.origin_after(state))] if file else []
    engine.run(
        module,
        module.steps(),
        replace(trainer, callbacks=[*callbacks, *trainer.callbacks]),
        label=label,
        epochs=plan.epochs,
        validates=validation is not None,
        **sharding.hardware(trainer),
    )
    return module
