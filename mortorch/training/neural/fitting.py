"""Fits a bagging ensemble of networks, or fine-tunes one."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mortorch._utils.launch import joint_launch
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, by_number, listed, warn
from mortorch.models.neural.network import Examples, Network
from mortorch.training.empty_cells import report_empty_cells
from mortorch.training.fitted import Findings
from mortorch.training.losses import LOSSES
from mortorch.training.neural.bagging.loss_curves import Curves
from mortorch.training.neural.bagging.plan import Supervised
from mortorch.training.neural.fitted import FittedEnsemble
from mortorch.training.neural.noise import fit_noise
from mortorch.training.options import Options, Trainer
from mortorch.training.storage import checkpoint
from mortorch.training.storage.foreign import live, unwrapped
from mortorch.training.validation import held_out

_FINE_TUNING_EPOCHS, FINE_TUNING_SLOWDOWN = 5, 20
_SECONDS_WORTH_A_FILE = 60  # of training, for a fit that was given no folder


def set_up(model: Network, data: MortalityData, options: Options) -> tuple[Network, Examples, Observations, Options]:
    """The network with its facts, its examples, their targets [example, output], and the settled options."""
    network = model
    if not model.has_members:
        network = model.with_arguments()
        network.facts = {
            name: fact.cpu() if isinstance(fact, Tensor) else fact for name, fact in network.study(data).items()
        }
    loss = network.default_loss
    if LOSSES[loss].needs_exposure and not data.has_exposure:
        loss = "mae"
    options = options.with_loss(loss, "log" if model.output == "log" else "rate", data)
    examples = network.examples(data)
    return network, examples, _targets(options.observations(data), examples.cells), options


def _targets(observed: Observations, cells: Tensor) -> Observations:
    targets = observed.map(lambda values: values.float().flatten()[cells.clamp(min=0)])
    return targets._replace(weight=targets.weight * (cells >= 0))


def training_part(data: MortalityData, options: Options) -> tuple[MortalityData, Options]:
    """The data without the years that a number in `options.validation` holds out, and its cell weights."""
    train = held_out(data, options.validation)[0]
    if empty := [name for name, cells in zip(train.populations, train.mask, strict=True) if not cells.any()]:
        raise MortorchError(
            f"{listed(empty, 'has', 'have')} no data before the validation years; "
            f"hold out fewer, or drop {by_number(len(empty), 'it', 'them')}"
        )
    weights = None if options.weights is None else options.weights.expand(data.grid.shape)[..., : len(train.years)]
    return train, replace(options, weights=weights)


def _validation_examples(network: Network, data: MortalityData, options: Options) -> Supervised | None:
    """The examples with a target in the validation years. They read observed years, and count only such targets."""
    if options.validation is None:
        return None
    assert options.loss is not None
    train, whole = held_out(data, options.validation)
    weights = options.loss.weights(train) * (
        torch.arange(len(whole.years), device=data.mask.device) >= len(train.years)
    )
    if options.weights is not None and isinstance(options.validation, int):
        weights = weights * options.weights.to(weights)
    examples = network.examples(whole)
    targets = _targets(Observations.of(whole, weights), examples.cells)
    rows = (targets.weight[: examples.originals] > 0).any(1).nonzero().flatten()
    if not len(rows):
        warn(f"no window without a gap leads to the validation years up to {whole.years[-1]}, so there is no val/loss")
        return None
    return Supervised(examples.inputs, targets).take(rows)


def _random_split(
    examples: Supervised, originals: int | None, network: Network, options: Options
) -> tuple[Supervised, Supervised | None]:
    """Holds out `validation_share` of the examples, and their disturbed copies with them."""
    given = options.trainer.validation_share
    if not (share := network.recipe.validation_share if given is None else given):
        return examples, None
    count = originals or examples.size
    if count < 2:
        raise MortorchError("one example cannot be split; set trainer.validation_share=0")
    order = torch.randperm(count, generator=stream(options.seed, "validation"), device="cpu").to(
        examples.inputs[0].device
    )
    held = order < min(max(round(share * count), 1), count - 1)
    return examples.take((~held).repeat(examples.size // count).nonzero().flatten()), examples.take(
        held.nonzero().flatten()
    )


def fit_ensemble(model: Network, data: MortalityData, options: Options, unweighted: MortalityData) -> FittedEnsemble:
    """`unweighted` is the data with its cells of weight 0, which a forecast reads so that its window has no gap."""
    from mortorch.training.neural.bagging.run import run_bagging  # a forecast must not wait for Lightning

    train, settled = training_part(data, options)
    network, examples, targets, settled = set_up(model, train, settled)
    validation = _validation_examples(network, unweighted, replace(options, loss=settled.loss))
    training = Supervised(examples.inputs, targets)
    if validation is None:
        training, validation = _random_split(training, examples.originals, network, settled)
    module = run_bagging(network, training, validation, settled, type(model).__name__)
    network, plan, curves = module.trained_network(), module.plan, module.curves
    members = [(plan.seed, number) for number in plan.members]
    summary = _size_of(network) | {
        "epochs": curves.epochs_run,
        "batch_size": plan.batch_size,
        "examples": len(examples.cells),
        "seconds": float(module.seconds),
        **module.kernel,
    }
    findings = _validation_findings(curves) if curves.validates else {}
    fitted = FittedEnsemble(
        data.grid,
        replace(settled, weights=None).detached(),
        summary | validation_summary(findings) | report_empty_cells(data),
        network,
        _recent(network, data, unweighted),
        curves.train_loss,
        None,
        members,
        findings=findings,
    )
    if not _wants_noise(network, options):
        return fitted
    with kept_safe(fitted, options.trainer):
        return replace(fitted, noise=fit_noise(network, train, examples, targets, settled, members))


@contextmanager
def kept_safe(members: FittedEnsemble, trainer: Trainer) -> Iterator[None]:
    """Keeps the trained members in a checkpoint while the block, which fits their noise, can still fail."""
    launch, file = joint_launch(trainer.processes), None
    folder = trainer.resume_dir or (members.summary["seconds"] >= _SECONDS_WORTH_A_FILE and tempfile.gettempdir())
    if folder and not (launch and launch.rank):
        options = replace(members.options, intervals=replace(members.options.intervals, noise=False))
        wanted = Path(folder, f"members_{checkpoint.fingerprint(members.losses)[:16]}.safetensors")
        with suppress(MortorchError):  # a precaution must not end a fit, as a module's unstorable settings would
            replace(members, options=options).save(wanted)
            file = wanted
    try:
        yield
    except BaseException as error:
        if file:
            error.add_note(f"The trained members are safe in {file}, a checkpoint for use with intervals.noise=false.")
        raise
    if file:
        file.unlink(missing_ok=True)


def predictor_of(
    network: Network, data: MortalityData, options: Options, summary: dict[str, Any], unweighted: MortalityData
) -> FittedEnsemble:
    """The predictor for members that were trained elsewhere, on `data`."""
    train, settled = training_part(data, replace(options, ensemble=replace(options.ensemble, bootstrap=False)))
    network, examples, targets, settled = set_up(network, train, settled)
    first = options.ensemble.first_member
    members = [(options.seed, number) for number in range(first, first + network.size)]
    noise = fit_noise(network, train, examples, targets, settled, members) if _wants_noise(network, options) else None
    return FittedEnsemble(
        data.grid,
        replace(settled, weights=None).detached(),
        _size_of(network) | summary | report_empty_cells(data),
        network,
        _recent(network, data, unweighted),
        torch.empty(network.size, 0, device="cpu"),
        noise,
        members,
    )


def _wants_noise(network: Network, options: Options) -> bool:
    return (options.intervals.noise or network.knows_its_noise) and not network.draws_paths


def _size_of(network: Network) -> dict[str, Any]:
    count = sum(values.numel() for values in network.parameters())
    return {"n_parameters": count // network.size, "members": network.size}


def _recent(network: Network, data: MortalityData, unweighted: MortalityData) -> MortalityData:
    years_back = data.periods_before_end
    # A panel's forecast starts from the population that ends first, and reads the others from there on.
    further = (data.last_observed - data.last_observed.min())[:, None, None] * network.reads_other_populations
    return unweighted.masked((years_back < 0) | (years_back >= network.history + further)).trimmed()


def _validation_findings(curves: Curves) -> Findings:
    losses = curves.validation_loss
    best = losses.nan_to_num(torch.inf).argmin(1).tolist()
    rows = [
        {"member": member, "epoch": epoch + 1, "loss": loss, "kept": epoch == best[member]}
        for (member, epoch), loss in zip(
            losses.isfinite().nonzero().tolist(), losses[losses.isfinite()].tolist(), strict=True
        )
    ]
    return {"validation_loss": rows}


def validation_summary(findings: Findings) -> dict[str, Any]:
    """The members' mean validation loss in the epochs that they keep, and those epochs."""
    if not (kept := [row for row in findings.get("validation_loss", []) if row["kept"]]):
        return {}
    return {"val_loss": sum(row["loss"] for row in kept) / len(kept), "best_epochs": [row["epoch"] for row in kept]}


def fine_tune(start: object, data: MortalityData, options: Options, unweighted: MortalityData) -> FittedEnsemble:
    """Trains every member further: by default for 5 epochs at a twentieth of its learning rate."""
    if not isinstance(start, FittedEnsemble):
        raise MortorchError("only an ensemble of networks, or model=auto, can be fine-tuned; fit other models afresh")
    given = options.trainer
    rate = given.learning_rate or unwrapped(live(given.optimizer))[1].get("lr")
    rate = rate or start.network.recipe.learning_rate / FINE_TUNING_SLOWDOWN
    trainer = replace(given, max_epochs=given.max_epochs or _FINE_TUNING_EPOCHS, learning_rate=rate)
    options = replace(options, trainer=trainer, ensemble=replace(options.ensemble, size=start.network.size))
    tuned = fit_ensemble(start.network, data, options, unweighted)
    return replace(tuned, summary=tuned.summary | {"last_training_year": max(start.last_training_year, data.years[-1])})
