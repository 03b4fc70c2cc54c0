"""Text that changes with what an object is and holds, but not with its device or its place in memory."""

import dis
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cached_property, partial
from itertools import pairwise
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from mortorch._utils.storable import Storable
from mortorch.errors import MortorchError

CHANGING_METHODS = {"append", "extend", "insert", "remove", "sort", "add", "update", "setdefault", "pop", "clear"}

_MOST_NESTED_OBJECTS, _MOST_OBJECTS = 6, 5000  # a callback may hold the trainer, and through it everything else
_BOOKKEEPING = {"_abc_impl", "_is_protocol", "training"}


def digest_of(content: str | bytes) -> str:
    return hashlib.sha256(content.encode(errors="replace") if isinstance(content, str) else content).hexdigest()[:16]


def module_name_of(definition: Any) -> str:
    """A process that is spawned knows its parent's script under another name."""
    name = definition.__name__ if isinstance(definition, ModuleType) else getattr(definition, "__module__", None)
    return "__main__" if name in ("__mp_main__", None) else str(name)


def full_name_of(definition: Any) -> str:
    return f"{module_name_of(definition)}.{definition.__qualname__}"


def loaded_definition(full_name: str, who_needs: str) -> Any:
    """The inverse of `full_name_of`. It looks only in the modules that are loaded, as a checkpoint must import none."""
    module, _, name = full_name.rpartition(".")
    if not hasattr(sys.modules.get(module), name):
        raise MortorchError(f"{who_needs} the class {full_name}; import {module} first (imports=[{module}])")
    return getattr(sys.modules[module], name)


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def code_digest(code: CodeType) -> str:
    """Of what the code does, wherever in whichever file it stands."""
    constants = [code_digest(part) if isinstance(part, CodeType) else Describer().text(part) for part in code.co_consts]
    signature = (code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_freevars)
    return digest_of(repr((code.co_code, code.co_exceptiontable, code.co_names, signature, constants)))


class Describer:
    """Describes values, and collects in `definitions` the classes, functions and modules that they name.

    Args:
        stand_in: Gives the text for a value that the caller describes itself, and None for any other.
    """

    def __init__(self, stand_in: Callable[[Any], str | None] = lambda value: None) -> None:
        self.stand_in = stand_in
        self.definitions: list[Any] = []
        self._under_way: set[int] = set()
        self._nested_objects = self._objects = 0

    def text(self, value: Any) -> str:
        if isinstance(value, Enum):
            return f"{self.text(type(value))}.{value.name}"
        if value is None or type(value) in (bool, int, float, complex, str, bytes, range, slice):
            return repr(value)
        if isinstance(value, str | PurePath):
            return repr(str(value))
        if id(value) in self._under_way:
            return "..."
        self._under_way.add(id(value))
        try:
            return self.stand_in(value) or self._text_of_compound(value)
        except Exception:  # an object of the user's that cannot be looked into must not end a fit
            self.definitions.append(type(value))
            return type(value).__qualname__
        finally:
            self._under_way.remove(id(value))

    def body(self, definition: Any, with_globals: bool = True) -> str:
        """A class or function as it is in memory: its bytecode, its attributes and the globals that it reads."""
        if isinstance(definition, type):
            members = {name: self.body(member, with_globals) for name, member in members_of(definition).items()}
            return f"{self.text(definition.__bases__)}{members}"
        if not isinstance(definition, FunctionType):
            return self.text(definition)
        code = definition.__code__
        read = _globals_read(code, definition.__globals__) if with_globals else {}
        enclosed = [
            self.body(value, with_globals) if _is_wrapped(value, definition) else self.text(value)
            for value in _enclosed(definition)
        ]
        return f"{code_digest(code)}{self.text([definition.__defaults__, definition.__kwdefaults__, read])}{enclosed}"

    def call(self, kind: type, arguments: Mapping[str, Any]) -> str:
        return f"{self.text(kind)}({', '.join(f'{name}={self.text(value)}' for name, value in arguments.items())})"

    def _text_of_compound(self, value: Any) -> str:
        if isinstance(value, type | FunctionType | ModuleType):
            return self._text_of_definition(value)
        if isinstance(value, Storable):
            return self._text_of_storable(value)
        if isinstance(value, Mapping):
            return f"{{{', '.join(f'{self.text(key)}: {self.text(item)}' for key, item in value.items())}}}"
        if isinstance(value, list | tuple) or type(value).__name__ in ("ListConfig", "deque"):
            return f"[{', '.join(map(self.text, value))}]"
        if isinstance(value, set | frozenset):
            return f"{{{', '.join(sorted(map(self.text, value)))}}}"
        if isinstance(value, partial):
            return f"partial{self.text([value.func, *value.args, dict(sorted(value.keywords.items()))])}"
        if isinstance(value, MethodType):
            return f"{self.text(value.__self__)}.{value.__name__}"
        if inspect.isroutine(value) and hasattr(value, "__name__"):  # compiled, or wrapped as by functools.cache
            return self.text(value.__wrapped__) if hasattr(value, "__wrapped__") else str(value.__name__)
        return self._text_of_numbers(value) or self._text_of_object(value)

    def _text_of_definition(self, definition: Any) -> str:
        self.definitions.append(definition)
        if isinstance(definition, ModuleType):
            return module_name_of(definition)
        if module_name_of(definition).startswith("mortorch."):  # it may move between modules
            name = str(definition.__qualname__)
        else:
            name = full_name_of(definition)
        # A lambda, or what a function has defined, is not told apart by its name.
        return f"{name}#{digest_of(self.body(definition, with_globals=False))}" if "<" in name else name

    def _text_of_storable(self, value: Storable) -> str:
        # A checkpoint names a user's class or function by a string, and the object itself is an attribute.
        self.definitions += [held for held in vars(value).values() if isinstance(held, type | FunctionType)]
        arguments = value._stored_arguments()
        for name, given in getattr(value, "_arguments", {}).items():
            if isinstance(given, type) and "<" in given.__qualname__:
                arguments[name] = given
        learned = value.learned()
        return self.call(type(value), arguments) + (f"#{digest_of(self.text(learned))}" if learned else "")

    def _text_of_numbers(self, value: Any) -> str | None:
        torch, numpy, pandas = map(sys.modules.get, ("torch", "numpy", "pandas"))
        if torch and isinstance(value, torch.Tensor):
            if value.is_meta or torch.nn.parameter.is_lazy(value):
                return "tensor"
            flat = value.detach().cpu().to_dense().flatten().clone(memory_format=torch.contiguous_format)
            return f"{value.dtype}{list(value.shape)}#{digest_of(flat.view(torch.uint8).numpy().tobytes())}"
        if numpy and isinstance(value, numpy.generic):
            return repr(value.item())
        if numpy and isinstance(value, numpy.ndarray):
            content = self.text(value.tolist()) if value.dtype.hasobject else value.tobytes()
            return f"{value.dtype}{list(value.shape)}#{digest_of(content)}"
        if pandas and isinstance(value, pandas.DataFrame | pandas.Series):
            return f"table#{digest_of(value.to_csv())}"
        return None

    def _text_of_object(self, value: Any) -> str:
        kind = type(value)
        self._objects += 1
        if (
            kind.__module__ == "logging"
            or self._nested_objects >= _MOST_NESTED_OBJECTS
            or self._objects > _MOST_OBJECTS
        ):
            return self.text(kind)
        slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ()) if name[:2] != "__"]
        state = {name: getattr(value, name, None) for name in slots} | dict(getattr(value, "__dict__", {}))
        if not state and " at 0x" not in (shown := repr(value)):
            return f"{self.text(kind)}({shown})"
        kept = {name: held for name, held in state.items() if name not in _BOOKKEEPING and not _is_empty(held)}
        self._nested_objects += 1
        try:
            return self.call(kind, kept)
        finally:
            self._nested_objects -= 1


def members_of(kind: type) -> dict[str, Any]:
    """What the body of a class defines, with the function in place of a property or a static method."""
    members = {}
    for name, member in list(vars(kind).items()):
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, property | cached_property):
            member = member.fget if isinstance(member, property) else member.func
        if name not in _BOOKKEEPING and (isinstance(member, FunctionType) or not name.startswith("__")):
            members[name] = member
    return {name: [member] if isinstance(member, type) else member for name, member in members.items()}


def _globals_read(code: CodeType, namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Without those that the code also writes, such as a counter or a log."""
    steps = [step for part in nested_code(code) for step in dis.get_instructions(part)]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    written = {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
    for step, following in pairwise(steps):
        is_change = following.opname in ("LOAD_METHOD", "LOAD_ATTR") and following.argval in CHANGING_METHODS
        if is_change and step.opname == "LOAD_GLOBAL" and isinstance(namespace.get(step.argval), list | dict | set):
            written.add(step.argval)
    return {name: namespace[name] for name in sorted(read - written - {"__name__", "__file__"}) if name in namespace}


def _enclosed(function: FunctionType) -> Iterator[Any]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name != "__class__":
            with suppress(ValueError):  # not yet assigned
                yield cell.cell_contents


def _is_wrapped(value: Any, function: FunctionType) -> bool:
    """Whether `function` is a decorator's wrapper of `value`, whose name it has taken."""
    return value is not None and value is vars(function).get("__wrapped__")


def _is_empty(value: Any) -> bool:
    """As the many tables of hooks in an nn.Module are."""
    return isinstance(value, dict | set) and not value
