"""The devices that `trainer.accelerator` and `trainer.devices` name on this machine. It does not import Lightning."""

from collections.abc import Sequence
from importlib import import_module
from typing import Protocol

import torch

from mortorch._utils.launch import Place, joint_launch, place_on_node
from mortorch.errors import MortorchError, is_count

Devices = int | str | Sequence[int]
WANTED_DEVICES = (
    "a whole number of at least 1, a list of different device numbers such as [0,2], or auto or -1 for all devices"
)

_ALL = ("auto", -1)
_WITHOUT_FLOAT64 = ("mps", "xla")


class DeviceSettings(Protocol):
    """The part of a `Trainer` that chooses the devices."""

    @property
    def accelerator(self) -> str: ...

    @property
    def devices(self) -> Devices: ...

    @property
    def processes(self) -> int: ...


def checked_devices(given: object) -> Devices:
    """A count, a list of device numbers, "auto" or -1. As in Lightning, "2" is a count and "0,2" a list."""
    devices = given
    if isinstance(given, str) and given != "auto":
        try:
            devices = [int(number) for number in given.split(",") if number.strip()] if "," in given else int(given)
        except ValueError:
            devices = None
    if isinstance(devices, Sequence) and not isinstance(devices, str):
        if devices and all(is_count(number, 0) for number in devices) and len(set(devices)) == len(devices):
            return [int(number) for number in devices]
    elif devices == "auto":
        return "auto"
    elif is_count(devices, -1) and devices != 0:
        return int(devices)  # type: ignore[call-overload]
    raise MortorchError(f"trainer.devices must be {WANTED_DEVICES}, not {given!r}")


def devices_per_node(accelerator: str, devices: Devices) -> int:
    if devices in _ALL:
        return torch.cuda.device_count() if device_type(accelerator) == "cuda" else 1
    return devices if isinstance(devices, int) else len(devices)


def device_type(accelerator: str) -> str:
    if accelerator == "cpu":
        return accelerator
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    gpu = next((kind for kind in present if present[kind]), None)
    if accelerator == "auto":
        return gpu or "cpu"
    if accelerator == "gpu" and gpu:
        return gpu
    if present.get(accelerator):
        return accelerator
    if accelerator in ("gpu", *present):
        raise MortorchError(
            f"trainer.accelerator={accelerator} needs a GPU, and torch {torch.__version__} finds none of that kind; "
            "install a build of torch for your GPU, or set trainer.accelerator=cpu"
        )
    try:
        if accelerator == "tpu":
            import_module("torch_xla")  # it adds the device to torch
        return torch.empty(0, device="xla" if accelerator == "tpu" else accelerator).device.type
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:  # each kind of device fails in its own way
        raise MortorchError(
            f"trainer.accelerator must be auto, cpu, gpu or a type of torch device that is present, not {accelerator!r}"
        ) from error


def devices_of(trainer: DeviceSettings) -> list[torch.device]:
    """The device of each training process on this node."""
    kind, count = device_type(trainer.accelerator), devices_per_node(trainer.accelerator, trainer.devices)
    numbers = trainer.devices if isinstance(trainer.devices, list) else list(range(count))
    if kind == "cuda":
        if max(numbers) >= (present := torch.cuda.device_count()):
            raise MortorchError(
                f"trainer.devices={trainer.devices} needs GPU {max(numbers)}, but this process sees {present}, "
                "numbered from 0"
            )
        return [torch.device(kind, number) for number in _gpus_of_task(trainer, _place(trainer).number)]
    if isinstance(trainer.devices, list) and numbers != [0]:
        raise MortorchError(
            f"trainer.devices={numbers} chooses among CUDA GPUs, but this run is on the {kind} device; "
            "leave it out, or give a number of processes"
        )
    return [torch.device(kind)] * count


def tasks_on(device: torch.device, trainer: DeviceSettings) -> int:
    """How many independent tasks of this node share the device, if all have these settings."""
    if device.type != "cuda":
        return 1
    return max(1, sum(device.index in _gpus_of_task(trainer, task) for task in range(_place(trainer).tasks)))


def _place(trainer: DeviceSettings) -> Place:
    return Place() if joint_launch(trainer.processes) else place_on_node()


def _gpus_of_task(trainer: DeviceSettings, task: int) -> list[int]:
    """Independent tasks take the visible GPUs in turn, unless the settings name them."""
    if isinstance(trainer.devices, list):
        return trainer.devices
    count = devices_per_node(trainer.accelerator, trainer.devices)
    return [(task * count + number) % torch.cuda.device_count() for number in range(count)]


def device_of(trainer: DeviceSettings, float64: bool = False) -> torch.device:
    """The device on which this process computes. With `float64` it is the CPU where the device lacks that type."""
    devices, launch = devices_of(trainer), joint_launch(trainer.processes)
    device = devices[launch.local_rank % len(devices) if launch else 0]
    return torch.device("cpu") if float64 and device.type in _WITHOUT_FLOAT64 else device
