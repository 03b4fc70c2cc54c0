"""TensorBoard's event files, for runs that have no other reason to wait for Lightning's import.

Only TensorBoard's message types are used. Its writer imports the clients of cloud file systems, which
takes longer than a Lee-Carter fit.
"""

import itertools
import os
import struct
import time
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.plugins.hparams import api_pb2, plugin_data_pb2

from mortorch._utils.atomic import writing

_FILE_VERSION = "brain.Event:2"
_CASTAGNOLI, _CHECKSUM_MASK, _32_BITS = 0x82F63B78, 0xA282EAD8, 0xFFFFFFFF
_FILE_NUMBERS = itertools.count()


def write_scalars(folder: str | Path, scalars: Mapping[str, float], step: int) -> None:
    _write(folder, [_scalar_summary(scalars)], step)


def write_hyperparameters(folder: str | Path, settings: Mapping[str, Any], scores: Mapping[str, float]) -> None:
    """One row of the HParams table. A setting that is no number or text is shown as text.

    No `experiment` summary is written. TensorBoard would take the columns of the first that it finds for all runs.
    """
    plain = {name: value if isinstance(value, int | float | str) else str(value) for name, value in settings.items()}
    row = plugin_data_pb2.SessionStartInfo()
    for name, value in plain.items():
        setattr(row.hparams[name], "string_value" if isinstance(value, str) else "number_value", value)
    parts = [
        _plugin_summary(session_start_info=row),
        _plugin_summary(session_end_info={"status": api_pb2.STATUS_SUCCESS}),
    ]
    _write(folder, [_scalar_summary(scores), *parts], step=0)


def _plugin_summary(**part: Any) -> Summary:
    (name,) = part
    content = plugin_data_pb2.HParamsPluginData(**part).SerializeToString()
    described = SummaryMetadata(plugin_data={"plugin_name": "hparams", "content": content})
    return Summary(value=[Summary.Value(tag=f"_hparams_/{name}", metadata=described)])


def _scalar_summary(scalars: Mapping[str, float]) -> Summary:
    return Summary(value=[Summary.Value(tag=name, simple_value=value) for name, value in scalars.items()])


def _write(folder: str | Path, summaries: Iterable[Summary], step: int) -> None:
    now = time.time()
    events = [Event(wall_time=now, file_version=_FILE_VERSION)]
    events += [Event(wall_time=now, step=step, summary=summary) for summary in summaries]
    # TensorBoard reads a folder's files in the order of their names.
    file = Path(folder, f"events.out.tfevents.{int(now):010d}.mortorch.{os.getpid()}.{next(_FILE_NUMBERS):06d}")
    with writing(file):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b"".join(_record(event.SerializeToString()) for event in events))


def _record(content: bytes) -> bytes:
    """A TFRecord: the length and the content, each followed by its checksum."""
    length = struct.pack("<Q", len(content))
    return length + _checksum(length) + content + _checksum(content)


def _checksum(content: bytes) -> bytes:
    """CRC-32C, rotated and shifted as the format asks."""
    remainder = _32_BITS
    for byte in content:
        remainder = _remainder_of((remainder ^ byte) & 0xFF) ^ (remainder >> 8)
    remainder ^= _32_BITS
    return struct.pack("<I", ((remainder >> 15 | remainder << 17) + _CHECKSUM_MASK) & _32_BITS)


@cache
def _remainder_of(byte: int) -> int:
    for _ in range(8):
        byte = (byte >> 1) ^ (_CASTAGNOLI if byte & 1 else 0)
    return byte
