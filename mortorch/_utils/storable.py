"""Objects that a checkpoint can rebuild from their constructor arguments, without pickle."""

import dataclasses
import inspect
from contextlib import nullcontext
from typing import Any, ClassVar, Self

from mortorch._utils.arguments import as_stored

REGISTRY: dict[str, type["Storable"]] = {}


class Storable:
    """Remembers its constructor arguments and registers its class for loading.

    Classes of this package are stored by bare name, so they may move between modules.
    """

    _arguments: dict[str, Any]

    _notes: ClassVar[tuple[str, ...]] = ()
    """The attributes that a checkpoint keeps as JSON, but that are no arguments and enter no fingerprint."""

    _former_values: ClassVar[dict[str, Any]] = {}
    """For arguments that were added with another default, the values that do what earlier releases did."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        REGISTRY[cls.stored_name()] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().__new__(cls)
        if not dataclasses.is_dataclass(cls):
            object.__setattr__(instance, "_arguments", _bind(cls, args, kwargs))
        return instance

    @classmethod
    def stored_name(cls) -> str:
        """The name under which checkpoints know the class."""
        is_ours = cls.__module__.startswith("mortorch.")
        return cls.__name__ if is_ours else f"{cls.__module__}.{cls.__qualname__}"

    def arguments(self) -> dict[str, Any]:
        """Those of the constructor, by name."""
        if dataclasses.is_dataclass(self):
            return {
                f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init and f.name not in self._notes
            }
        return dict(self._arguments)

    def _stored_arguments(self) -> dict[str, Any]:
        """Those that checkpoints and identities hold. An object that earlier releases had is described as they did."""
        former = self._former_values
        return {name: value for name, value in self.arguments().items() if name not in former or value != former[name]}

    @classmethod
    def _from_stored(cls, arguments: dict[str, Any]) -> Self:
        taken = inspect.signature(cls.__init__).parameters if cls._former_values else ()  # a subclass may take others
        return cls(**{name: value for name, value in cls._former_values.items() if name in taken} | arguments)

    def with_arguments(self, **changes: Any) -> Self:
        """A new, unfitted object with some arguments changed.

        Args:
            **changes: The new values, by argument.
        """
        with nullcontext() if changes else as_stored():
            return type(self)(**self.arguments() | changes)

    def learned(self) -> dict[str, Any] | None:
        """What the object has gained since construction; `restore` takes it back."""
        return None

    def restore(self, learned: dict[str, Any]) -> None:
        """Takes back what the object had gained.

        Args:
            learned: What `learned` gave.
        """
        raise NotImplementedError


def _bind(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Arguments by name. Defaults are included, so that changing one alters no old checkpoint."""
    signature = inspect.signature(cls.__init__)  # type: ignore[misc]
    bound = signature.bind_partial(None, *args, **kwargs)
    bound.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        kind = signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
    return named
