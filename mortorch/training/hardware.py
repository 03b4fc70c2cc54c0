"""The devices on which the processes of a training compute. It does not import Lightning."""

import torch

from mortorch._utils.launch import joint_launch
from mortorch.errors import MortorchError
from mortorch.training.device_settings import device_type, devices_per_node
from mortorch.training.options import Trainer

_WITHOUT_FLOAT64 = ("mps", "xla")


def devices_of(trainer: Trainer) -> list[torch.device]:
    """The device of each training process on this node."""
    kind, count = device_type(trainer.accelerator), devices_per_node(trainer.accelerator, trainer.devices)
    numbers = trainer.devices if isinstance(trainer.devices, list) else list(range(count))
    if kind == "cuda":
        if max(numbers) >= (present := torch.cuda.device_count()):
            raise MortorchError(
                f"trainer.devices={trainer.devices} needs GPU {max(numbers)}, but this process sees {present}, "
                "numbered from 0"
            )
        return [torch.device(kind, number) for number in numbers]
    if isinstance(trainer.devices, list) and numbers != [0]:
        raise MortorchError(
            f"trainer.devices={numbers} chooses among CUDA GPUs, but this run is on the {kind} device; "
            "leave it out, or give a number of processes"
        )
    return [torch.device(kind)] * count


def device_of(trainer: Trainer, float64: bool = False) -> torch.device:
    """The device on which this process computes. With `float64` it is the CPU where the device lacks that type."""
    devices, launch = devices_of(trainer), joint_launch(trainer.processes)
    device = devices[launch.local_rank % len(devices) if launch else 0]
    return torch.device("cpu") if float64 and device.type in _WITHOUT_FLOAT64 else device
