"""The checkpoint format: a safetensors file whose header holds a JSON description.

Loading builds only registered `Storable` classes. It imports no code that the file names, and unpickles nothing.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from mortorch._utils.arguments import as_stored
from mortorch._utils.atomic import write_atomically as write_atomically
from mortorch._utils.catalog import import_choices
from mortorch._utils.storable import REGISTRY, Storable
from mortorch.errors import MortorchError

FORMAT_VERSION = 2
_HEADER_START = 8  # after the bytes that give its size


def write(path: str | Path, content: Any) -> None:
    description, tensors = _describe(content, with_notes=True)
    header = {"format": "mortorch", "version": str(FORMAT_VERSION), "content": description}
    written = safetensors.torch.save(tensors, header | {"sha256": _digest(description, tensors)})
    write_atomically(Path(path), _with_sorted_header(written))


def _with_sorted_header(written: bytes) -> bytes:
    """safetensors puts the header's entries in a random order, and equal content is to give equal bytes."""
    size = int.from_bytes(written[:_HEADER_START], "little")
    end = _HEADER_START + size
    header = json.dumps(json.loads(written[_HEADER_START:end]), sort_keys=True, separators=(",", ":")).encode()
    return b"".join([written[:_HEADER_START], header.ljust(size), memoryview(written)[end:]])


def read(path: str | Path) -> Any:
    if not Path(path).is_file():
        raise MortorchError(f"checkpoint {path} does not exist")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise MortorchError(f"{path} is damaged, or not a mortorch checkpoint: {error}") from error
    if header.get("format") != "mortorch" or not header.get("version", "").isdigit():
        raise MortorchError(f"{path} is not a mortorch checkpoint")
    if int(header["version"]) > FORMAT_VERSION:
        raise MortorchError(
            f"{path} has format version {header['version']}, and this mortorch reads up to "
            f"{FORMAT_VERSION}; upgrade mortorch"
        )
    if header.get("sha256") != _digest(header.get("content", ""), tensors):
        raise MortorchError(f"{path} is damaged: its content does not match its checksum")
    try:
        with as_stored():
            return _decode(json.loads(header["content"]), tensors)
    except (ValueError, TypeError, KeyError, RuntimeError) as error:
        raise MortorchError(f"{path} cannot be loaded: {error}") from error


def fingerprint(content: Any) -> str:
    return _digest(*_describe(content, with_notes=False))


def _describe(content: Any, with_notes: bool) -> tuple[str, dict[str, Tensor]]:
    tensors: dict[str, Tensor] = {}
    return json.dumps(_encode(content, tensors, with_notes)), tensors


def _digest(description: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{tuple(tensor.shape)}".encode())
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()


def _encode(value: Any, tensors: dict[str, Tensor], with_notes: bool) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"tensor": name}
    if isinstance(value, list):
        return [_encode(item, tensors, with_notes) for item in value]
    if isinstance(value, tuple | range):
        return {"tuple": _encode(list(value), tensors, with_notes)}
    if isinstance(value, Mapping):
        return {"items": [_encode([key, item], tensors, with_notes) for key, item in value.items()]}
    if isinstance(value, Storable):
        arguments, learned = (
            _encode(part, tensors, with_notes) for part in (value._stored_arguments(), value.learned())
        )
        described = {"class": value.stored_name(), "arguments": arguments, "learned": learned}
        notes = {name: note for name in value._notes if with_notes and (note := getattr(value, name)) is not None}
        return described | ({"notes": notes} if notes else {})  # earlier releases pass over this key
    raise MortorchError(f"a checkpoint cannot hold a {type(value).__name__}: {value!r:.80}")


def _decode(value: Any, tensors: Mapping[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_decode(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    if "tuple" in value:
        return tuple(_decode(value["tuple"], tensors))
    if "items" in value:
        return dict(_decode(value["items"], tensors))
    if value["class"] not in REGISTRY:
        import_choices("model")  # our own classes register when their model is imported
    if value["class"] not in REGISTRY:
        raise MortorchError(
            f"it needs the class {value['class']}; import your module that defines it first "
            "(imports=[MODULE]), or upgrade mortorch"
        )
    result = REGISTRY[value["class"]]._from_stored(_decode(value["arguments"], tensors))
    if value["learned"] is not None:
        result.restore(_decode(value["learned"], tensors))
    vars(result).update({name: note for name, note in value.get("notes", {}).items() if name in result._notes})
    return result
