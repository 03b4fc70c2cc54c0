"""What the networks that wrap a user's own nn.Module have in common."""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Annotated, Any, ClassVar, Self

import torch
from torch import nn

from mortorch._moved import with_released_paths
from mortorch._utils.arguments import Wanted
from mortorch._utils.description import loaded_definition
from mortorch._utils.randomness import stream
from mortorch.errors import MortorchError, listing
from mortorch.models.declaration import Model
from mortorch.models.neural.network import Network
from mortorch.models.neural.parts.layers import Generators
from mortorch.models.neural.wrappers.member_stack import MemberStack, seeded

ModuleClass = Annotated[type[nn.Module] | str, Wanted("a subclass of nn.Module (the class, not an instance)")]


class WrapsModule(Model):
    """A model that builds the user's class `kind` with `settings`, and stores it by its dotted path."""

    kind: type[nn.Module]
    settings: dict[str, Any]

    def wrap(self, module: type[nn.Module] | str, settings: dict[str, Any]) -> None:
        self.kind, self.settings = _imported(module) if isinstance(module, str) else module, settings
        if not (isinstance(self.kind, type) and issubclass(self.kind, nn.Module)):
            raise MortorchError(
                f"{type(self).__name__} takes a subclass of nn.Module (the class, not an instance), not {module!r:.80}"
            )

    def check_constructor(self, call: str, *given: Any, **named: Any) -> None:
        """`call` spells the arguments that `construct` passes besides the settings."""
        try:
            inspect.signature(self.kind).bind(*given, **named, **self.settings)
        except TypeError as error:
            arguments = ", ".join([call, *(f"{name}=..." for name in self.settings)])
            raise MortorchError(
                f"{type(self).__name__} builds the module as {self.kind.__name__}({arguments}), "
                f"which does not fit its constructor: {error}"
            ) from None

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        if "module" in arguments:  # a subclass may fix the module instead
            arguments["module"] = with_released_paths(f"{self.kind.__module__}.{self.kind.__qualname__}")
        return arguments

    def with_arguments(self, **changes: Any) -> Self:
        same = {"module": self.kind} if "module" in self._arguments else {}
        return super().with_arguments(**same | changes)

    def trainable_instance(self, module: nn.Module) -> nn.Module:
        """The instance, unless it has nothing to train."""
        parameters = list(module.parameters())
        if not any(values.requires_grad for values in parameters):
            raise MortorchError(f"{self.kind.__name__} has no parameters to train")
        if any(map(nn.parameter.is_lazy, parameters)):
            raise MortorchError(f"{self.kind.__name__} has lazy layers; give every layer its sizes")
        return module


class ModuleWrapper(WrapsModule, Network):
    """A network whose members are instances of `kind`, which is built with `settings`."""

    stack: MemberStack
    replaces_operations: ClassVar[bool] = True
    """Whether training may use `StackedOperations`. Built-in networks do not, which keeps their seeded numbers."""

    def fallback(self) -> str | None:
        return self.stack.obstacle and f"{self.kind.__name__} cannot run under torch.vmap ({self.stack.obstacle})"

    def construct(self) -> nn.Module:
        """A new instance of `kind`, for the facts of the training data."""
        raise NotImplementedError

    def instance(self, generator: torch.Generator) -> nn.Module:
        with seeded(generator, torch.device("cpu")):
            module = self.construct()
        return self.trainable_instance(module)

    def build(self, generators: Generators) -> nn.Module:
        return MemberStack([self.instance(generator) for generator in generators], self.replaces_operations)

    def _adopt_facts(self, facts: dict[str, Any]) -> None:
        super()._adopt_facts(facts)
        # The members share one instance, which may keep numbers of the training data as plain attributes.
        self.stack.skeleton = MemberStack([self.instance(stream("overwritten"))]).skeleton

    def member(self, index: int) -> nn.Module:
        """A copy of one member as an instance of the user's class, in evaluation mode."""
        self.check_member(index)
        module = self.instance(stream("overwritten")).to(next(self.stack.parameters()).device)
        self.stack.copy_into(module, index)
        return module.eval()

    def with_modules(self, modules: Sequence[nn.Module]) -> Self:
        """A network with the same facts and copies of these instances as its members, ready to predict."""
        if not modules or not all(isinstance(module, self.kind) for module in modules):
            found = listing(type(module).__name__ for module in modules) or "nothing"
            raise MortorchError(f"the members must be instances of {self.kind.__name__}, not {found}")
        states = [MemberStack.state_of(module) for module in modules]
        try:
            return self.with_members(states)
        except RuntimeError as error:
            raise MortorchError(
                f"these instances of {self.kind.__name__} were built with other settings or data: {error}"
            ) from None


def _imported(name: str) -> Any:
    """A checkpoint may import our own modules, and no others."""
    module = name.rpartition(".")[0]
    if module.startswith("mortorch.models."):
        with suppress(ImportError):
            import_module(module)
    return loaded_definition(name, "it needs")
