"""A network's facts as entries of a `state_dict`, which holds nothing but tensors.

A tensor is the entry `facts.NAME`, or `facts.layout.NAME` within a dataclass. Ages, vocabularies and
other plain values share the entry `facts.labels`, as the bytes of a JSON text.
"""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mortorch.errors import MortorchError, listing, warn

PREFIX = "facts."
_LABELS = PREFIX + "labels"


def entries_of(facts: Mapping[str, Any]) -> dict[str, Tensor]:
    """Copies, since the twins of a network share its facts."""
    flat = flattened(facts)
    tensors = {
        PREFIX + name: fact.detach().clone(memory_format=torch.contiguous_format)
        for name, fact in flat.items()
        if isinstance(fact, Tensor)
    }
    text = json.dumps({name: fact for name, fact in flat.items() if _is_label(fact)})
    return tensors | {_LABELS: torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")} if flat else {}


def facts_from(entries: Mapping[str, Tensor], present: dict[str, Any]) -> dict[str, Any]:
    """The facts that the entries hold, in the form of the `present` ones. If they are the same, it is that object."""
    expected = entries_of(present)
    if differing := sorted(entries.keys() ^ expected.keys()):
        raise MortorchError(f"the state dict is incomplete or of another kind of network: see {listing(differing)}")
    saved = {name: values.detach().to(expected[name], copy=True) for name, values in entries.items()}
    if all(torch.equal(saved[name], values) for name, values in expected.items()):
        return present
    try:
        labels = json.loads(bytes(saved.pop(_LABELS).tolist()))
    except ValueError:
        raise MortorchError(f"the state dict's entry {_LABELS} is damaged; copy it, never compute with it") from None
    flat = {name: _with_tuples(label) for name, label in labels.items()}
    return _filled(present, flat | {name.removeprefix(PREFIX): values for name, values in saved.items()}, "")


def entries_under(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The facts' entries of the module at `prefix`, named as `entries_of` names them."""
    return {name.removeprefix(prefix): values for name, values in state.items() if name.startswith(prefix + PREFIX)}


def warn_of_missing_scaling() -> None:
    warn(
        "this state dict lacks the network's input scaling, ages and vocabularies, as those of earlier versions do; "
        "it gives the saved network only in a module that was built on the same training data"
    )


def flattened(facts: Mapping[str, Any], path: str = "") -> dict[str, Any]:
    """The facts by dotted name, with dataclasses and dictionaries taken apart."""
    flat: dict[str, Any] = {}
    for name, fact in facts.items():
        parts = _parts_of(fact)
        flat |= {f"{path}{name}": fact} if parts is None else flattened(parts, f"{path}{name}.")
    return flat


def _parts_of(fact: Any) -> dict[str, Any] | None:
    if is_dataclass(fact) and not isinstance(fact, type):
        return {field.name: getattr(fact, field.name) for field in fields(fact) if field.init}
    return fact if isinstance(fact, dict) else None


def _filled(facts: Mapping[str, Any], flat: Mapping[str, Any], path: str) -> dict[str, Any]:
    filled = {}
    for name, fact in facts.items():
        if (parts := _parts_of(fact)) is None:
            filled[name] = flat.get(f"{path}{name}", fact)
        else:
            parts = _filled(parts, flat, f"{path}{name}.")
            filled[name] = parts if isinstance(fact, dict) else replace(fact, **parts)
    return filled


def _is_label(fact: object) -> bool:
    return all(map(_is_label, fact)) if isinstance(fact, tuple | list) else isinstance(fact, str | int | float | None)


def _with_tuples(label: Any) -> Any:
    return tuple(map(_with_tuples, label)) if isinstance(label, list) else label
