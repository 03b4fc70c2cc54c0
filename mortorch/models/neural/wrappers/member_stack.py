"""Runs many instances of a plain nn.Module as one, with a leading member axis on every parameter and buffer."""

import re
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.func import functional_call
from torch.nn.attention import SDPBackend, sdpa_kernel

from mortorch._utils.allocator import keep_freed_memory
from mortorch._utils.randomness import draw_seed, stream
from mortorch.errors import MortorchError, warn
from mortorch.models.neural.parts.device_and_precision import full_precision, in_mixed_precision
from mortorch.models.neural.parts.layers import Generators, RandomLayer
from mortorch.models.neural.wrappers.member_draws import MemberDraws
from mortorch.models.neural.wrappers.stacked_operations import StackedOperations

State = dict[str, Tensor]
Task = Callable[..., Tensor]
"""Takes one member, as a callable, and that member's inputs. The callable's `method` names another than forward."""

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


class MemberStack(RandomLayer):
    """Members run under vmap, or one by one if the module has an operation that vmap lacks.

    With `replaces_operations`, training runs under `StackedOperations`, so that vmap takes random draws and recurrent
    layers too. Evaluation always runs torch's own operations.
    """

    def __init__(self, members: Sequence[nn.Module], replaces_operations: bool = True) -> None:
        super().__init__()
        self.replaces_operations = replaces_operations
        self.draws: MemberDraws | None = None
        self.obstacle: str | None = None  # what kept training from vmap in spite of the replacements
        self.skeleton = (members[0],)  # in a tuple, so that its own parameters are not registered
        self.generators = ()
        self.vectorised = {True: True, False: True}  # in training, and in evaluation
        self.rounds_output: bool | None = None  # unknown until it has run in mixed precision
        parameters, buffers = torch.func.stack_module_state(list(members))
        self.parameter_names, self.buffer_names = list(parameters), list(buffers)
        for name, values in parameters.items():
            self.register_parameter(_flat(name), nn.Parameter(values.detach(), values.requires_grad))
        for name, values in buffers.items():
            self.register_buffer(_flat(name), values.detach())
        for layer in members[0].modules():
            if isinstance(layer, _BATCH_NORMS):
                layer.register_forward_pre_hook(_spare_single_value)

    def reseed(self, generators: Generators) -> None:
        super().reseed(generators)
        self.draws = None
        if self.replaces_operations:  # a resumed run would try again, and both must draw alike
            self.vectorised[True] = True

    def draw_ahead(self, device: torch.device) -> None:
        if self.replaces_operations and self.generators and self.draws is None:
            self.draws = MemberDraws([generator.initial_seed() for generator in self.generators], device)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.run(lambda member, given: member(given), inputs)

    def run(self, task: Task, *inputs: Tensor) -> Tensor:
        """The results of `task` [member, ...] for inputs [member, ...]."""
        with _portable(self.training, inputs[0].device):
            if self.rounds_output is None and in_mixed_precision(inputs[0].device):
                self.rounds_output = False
                with torch.no_grad():  # one member alone; vmap would hide a rounded product by adding a wider bias
                    self._one_by_one(task, [values[:1] for values in inputs])
            together = self.vectorised[self.training] and not torch.compiler.is_exporting()
            outcome = self._together(task, inputs) if together else None
            result, buffers = outcome or self._one_by_one(task, inputs)
        for name, values in buffers.items():
            self.get_buffer(_flat(name)).copy_(values.detach())
        return result

    @staticmethod
    def state_of(module: nn.Module) -> State:
        """The `state_dict` of a stack whose only member is this instance."""
        tensors = (*module.named_parameters(), *module.named_buffers())
        return {_flat(name): values.detach()[None] for name, values in tensors}

    def copy_into(self, module: nn.Module, index: int) -> None:
        """Gives an instance of the members' class the parameters and buffers of one member."""
        with torch.no_grad():
            for name, values in (*module.named_parameters(), *module.named_buffers()):
                values.copy_(getattr(self, _flat(name))[index])

    def _state(self) -> State:
        state = {name: getattr(self, _flat(name)) for name in self.parameter_names + self.buffer_names}
        # Training may change buffers. It gets copies, so that a failed attempt leaves no trace.
        return state | {name: state[name].clone() for name in self.buffer_names if self.training}

    def _one(self, task: Task, state: State, *inputs: Tensor, stacked: int = 0) -> tuple[Tensor, State]:
        """One member's result and, in training, its buffers afterwards. `stacked` members replace operations."""
        module = self.skeleton[0].train(self.training)
        member = partial(self._output, module, state, inputs[0].device)
        if stacked:
            member = partial(_under, StackedOperations(stacked, self.draws), member)
        result = task(member, *inputs)
        if not isinstance(result, Tensor):
            raise MortorchError(f"{type(module).__name__} must return a tensor, not a {type(result).__name__}")
        return result, {name: state[name] for name in self.buffer_names if self.training}

    def _output(self, module: nn.Module, state: State, device: torch.device, *given: Any, method: str = "") -> Any:
        """A module that would round its log rates in mixed precision runs in single precision instead."""
        call = partial(functional_call, module, state, given)
        if method:
            inner_state = {f"module.{name}": values for name, values in state.items()}
            call = partial(functional_call, _Method(module, method), inner_state, given)
        if not self.rounds_output:
            output = call()
            if not (in_mixed_precision(device) and _has_half_precision(output)):
                return output
            self.rounds_output = True
            warn(
                f"{type(module).__name__} returns half-precision numbers, which are too coarse for log rates, so it "
                "trains in single precision; to use trainer.precision, run its last layer under "
                "torch.autocast(device_type, enabled=False)"
            )
        with full_precision(device):
            return call()

    def _together(self, task: Task, inputs: Sequence[Tensor]) -> tuple[Tensor, State] | None:
        stacked = len(inputs[0]) if self.training and self.replaces_operations else 0
        if stacked:
            keep_freed_memory()
            self.draw_ahead(inputs[0].device)
        try:
            with warnings.catch_warnings(), sdpa_kernel(SDPBackend.MATH):  # the fused kernels lack rules for vmap
                warnings.filterwarnings("error", "There is a performance drop")
                with _stackable(self.skeleton[0]) if stacked else nullcontext():
                    result, buffers = torch.vmap(partial(self._one, task, stacked=stacked))(self._state(), *inputs)
        except MortorchError:
            raise
        except Exception as error:  # a fault of the module itself comes again, with a plainer traceback
            self.vectorised[self.training] = False
            if stacked:
                self.obstacle = _described(error)
            return None
        return result, buffers

    def _one_by_one(self, task: Task, inputs: Sequence[Tensor]) -> tuple[Tensor, State]:
        states, outcomes = {name: values.unbind() for name, values in self._state().items()}, []
        for member, given in enumerate(zip(*inputs, strict=True)):
            state = {name: values[member] for name, values in states.items()}
            # Views share a version counter, so one member's update would invalidate the graph of the others.
            state |= {name: state[name].clone() for name in self.buffer_names if self.training}
            with self._randomness(member, given[0].device):
                outcomes.append(self._one(task, state, *given))
        results, buffers = zip(*outcomes, strict=True)
        return torch.stack(results), {
            name: torch.stack([of_member[name] for of_member in buffers]) for name in buffers[0]
        }

    def _randomness(self, member: int, device: torch.device) -> Any:
        if not self.training:
            return seeded(stream("evaluation"), device)
        return seeded(self.generators[member], device) if self.generators else nullcontext()


class _Method(nn.Module):
    """Lets `functional_call` run a method other than `forward`."""

    def __init__(self, module: nn.Module, method: str) -> None:
        super().__init__()
        self.module, self.method = module, method

    def forward(self, *given: Any) -> Any:
        return getattr(self.module, self.method)(*given)


@contextmanager
def seeded(generator: torch.Generator, device: torch.device) -> Iterator[None]:
    """Plain modules draw from the global generator; this lends them a member's stream."""
    if torch.compiler.is_exporting():  # an exported program cannot seed itself
        yield
        return
    seed = draw_seed(generator)
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):  # it need not be the current GPU
                torch.cuda.manual_seed(seed)
        yield


@contextmanager
def _portable(training: bool, device: torch.device) -> Iterator[None]:
    """Turns off what stands in the way of vmap, or of gradients in evaluation.

    These are the fast path of attention, cuDNN's recurrent layers, and the argument checks of
    distributions, which would also hide that training has diverged.
    """
    fast_path, checks = torch.backends.mha.get_fastpath_enabled(), Distribution._validate_args
    without_cudnn = device.type == "cuda" and not training and torch.is_grad_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    Distribution.set_default_validate_args(False)
    try:
        with torch.backends.cudnn.flags(enabled=False) if without_cudnn else nullcontext():
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fast_path)
        Distribution.set_default_validate_args(checks)


@contextmanager
def _stackable(module: nn.Module) -> Iterator[None]:
    """Keeps recurrent layers from packing their weights for cuDNN, and refuses to recompute outside of vmap."""
    recurrent = [layer for layer in module.modules() if isinstance(layer, nn.RNNBase)]
    for layer in recurrent:
        vars(layer)["flatten_parameters"] = lambda: None
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("vmap cannot run activation checkpoints"):
            yield
    finally:
        for layer in recurrent:
            vars(layer).pop("flatten_parameters", None)


def _under(operations: StackedOperations, member: Callable[..., Any], *given: Any, **named: Any) -> Any:
    with operations:
        return member(*given, **named)


def _described(error: Exception) -> str:
    """The error's cause, and the last line of code on the way to it that is neither torch's nor ours."""
    libraries = Path(torch.__file__).parent, Path(__file__).parent
    frames = traceback.extract_tb(error.__traceback__)
    places = [
        f"{Path(frame.filename).name}:{frame.lineno}" + (f" `{frame.line}`" if frame.line else "")
        for frame in frames
        if not any(map(Path(frame.filename).is_relative_to, libraries))
    ]
    cause = re.split(r"\n|\.? (?:Please|We don't|If you)", str(error))[0] or type(error).__name__
    if "randomness error mode" in cause:
        cause = "this random draw has no stacked form"
    return ": ".join([*places[-1:], cause])


def _has_half_precision(output: object) -> bool:
    """For a tensor, for tuples such as `Quantiles`, and for the parameters of a distribution."""
    if isinstance(output, Tensor):
        return output.dtype in (torch.float16, torch.bfloat16)
    parts = vars(output).values() if isinstance(output, Distribution) else output if isinstance(output, tuple) else ()
    return any(map(_has_half_precision, parts))


def _spare_single_value(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    """An epoch's last batch may hold one example, which has no variance. The running statistics stand in."""
    if inputs and inputs[0].numel() == inputs[0].shape[1]:
        layer.eval()


def _flat(name: str) -> str:
    return "module/" + name.replace(".", "/")
