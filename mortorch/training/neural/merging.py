"""Joins ensembles that were trained apart, and grows one."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Annotated

import torch

from mortorch._utils.arguments import Count, Key, checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing, warn
from mortorch.training.fit import GivenModel, prepared, provenance_of_fit, resolved
from mortorch.training.fitted import Findings, Fitted
from mortorch.training.neural.fitted import FittedEnsemble
from mortorch.training.neural.fitting import fit_ensemble, set_up, training_part, validation_summary
from mortorch.training.neural.noise import fit_noise
from mortorch.training.numerics import determinism
from mortorch.training.options import Options, Trainer
from mortorch.training.storage.checkpoint import fingerprint
from mortorch.training.storage.provenance import joint_provenance

# The settings of a trainer that decide what a member learns.
RECIPE = (
    "optimizer max_epochs batch_size learning_rate schedule schedule_interval early_stopping weight_decay "
    "gradient_clip_val gradient_clip_algorithm validation_share"
).split()


def _ensemble(fitted: object) -> FittedEnsemble:
    if not isinstance(fitted, FittedEnsemble):
        raise MortorchError("only ensembles of networks can be merged or grown; to combine other models, average them")
    return fitted


@checked()
def merge(fitted: Iterable[Fitted]) -> FittedEnsemble:
    """One ensemble of all members. They need the same network and data, and other seeds or member numbers.

    Args:
        fitted: The ensembles. The noise model is that of the first.
    """
    if not (parts := list(map(_ensemble, fitted))):
        raise MortorchError("there is nothing to merge")
    first, members = parts[0], [member for part in parts for member in part.members]
    if len({fingerprint([part.network.with_arguments(), part.network.facts, part.grid]) for part in parts}) > 1:
        raise MortorchError("these ensembles differ in their network or training data; average them instead")
    if len(set(members)) < len(members):
        raise MortorchError(
            "these ensembles share members; train them with other seeds, or another ensemble.first_member"
        )
    _warn_of_mixed_code(parts)
    network = first.network.with_members([part.network.members(0, part.network.size) for part in parts])
    epochs = max(part.losses.shape[1] for part in parts)
    losses = torch.cat(
        [torch.nn.functional.pad(part.losses, (0, epochs - part.losses.shape[1]), value=torch.nan) for part in parts]
    )
    summary = {key: value for key, value in first.summary.items() if key not in validation_summary(first.findings)}
    summary |= {"members": network.size, "seconds": sum(part.summary.get("seconds", 0.0) for part in parts)}
    if run := [part.summary["epochs"] for part in parts if "epochs" in part.summary]:
        summary["epochs"] = max(run)
    findings = _joined_findings(parts)
    summary |= validation_summary(findings)
    merged = replace(first, summary=summary, network=network, losses=losses, members=members, findings=findings)
    return replace(merged, provenance=joint_provenance([part.provenance for part in parts]))


def _warn_of_mixed_code(parts: Sequence[FittedEnsemble]) -> None:
    code = [part.provenance["code"]["modules"] for part in parts if part.provenance]
    if edited := sorted(
        {name for one in code for other in code for name in one if other.get(name, one[name]) != one[name]}
    ):
        warn(f"these members were trained with different versions of {listing(edited)}, but all run under one now")


def _joined_findings(parts: Sequence[FittedEnsemble]) -> Findings:
    """The tables that all parts have, with the members numbered through."""
    offsets = list(accumulate((part.network.size for part in parts), initial=0))
    return {
        name: [
            row | {"member": row["member"] + offset}
            for part, offset in zip(parts, offsets, strict=False)
            for row in part.findings[name]
        ]
        for name in parts[0].findings
        if all(name in part.findings for part in parts)
    }


@checked()
def grow(
    fitted: GivenModel,
    data: MortalityData,
    members: Annotated[Count, Key("the number of new members")],
    trainer: Trainer | None = None,
) -> FittedEnsemble:
    """Adds members to an ensemble, trained as the others were.

    Args:
        fitted: The ensemble, which stays as it is, or the name of shipped weights.
        data: The data that it was trained on.
        members: How many to add.
        trainer: Gives the hardware and the folders; by default those of the ensemble's own training.

    Returns:
        The larger ensemble. If it had a noise model, that is fitted anew.
    """
    start = _ensemble(resolved(fitted, data, Options())[0])
    data, options = prepared(data, start.options)
    train, settled = training_part(data, options)
    if fingerprint(start.network.study(train)) != fingerprint(start.network.facts):
        raise MortorchError(f"{data} is not the data that this ensemble was trained on")
    if trainer is not None:
        trainer = replace(trainer, **{name: getattr(options.trainer, name) for name in RECIPE})
        options, settled = replace(options, trainer=trainer), replace(settled, trainer=trainer)
    following = max((number for seed, number in start.members if seed == options.seed), default=-1) + 1
    new = replace(
        options,
        ensemble=replace(options.ensemble, size=members, first_member=following),
        intervals=replace(options.intervals, noise=False),
    )
    network = start.network.with_arguments()
    record = provenance_of_fit(network, data, new)
    with determinism(options.trainer.deterministic):
        grown = merge([start, replace(fit_ensemble(network, data, new, unweighted=data), provenance=record)])
        if start.noise is None:
            return grown
        _, examples, targets, options = set_up(grown.network, train, settled)
        return replace(grown, noise=fit_noise(grown.network, train, examples, targets, options, grown.members))
