"""One source file of the user's: what it imports, and whether the module in memory is what the file says."""

import ast
import dis
import inspect
import marshal
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cached_property
from importlib.util import MAGIC_NUMBER, cache_from_source, resolve_name
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from mortorch._utils.description import CHANGING_METHODS, Describer, digest_of, members_of, nested_code

_CACHE_HEADER_BYTES = 16
_IMPORTING_FUNCTIONS = ("import_module", "__import__")
_WITHOUT_EFFECTS = (
    *(ast.Constant, ast.Name, ast.Attribute, ast.Tuple, ast.List, ast.Set, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Load),
)


class SourceFile:
    """The content of `path` at the time of reading. `package` is what its relative imports start from."""

    def __init__(self, path: Path, package: str, content: bytes) -> None:
        self.path, self.package = path, package
        self.digest = digest_of(content.replace(b"\r\n", b"\n"))
        self.tree = ast.Module([], [])
        self.code: CodeType | None = None
        # A compiled extension has only its digest, and the import of a faulty file will say what is wrong.
        with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
            self.tree = ast.parse(content)
            self.code = compile(content, path, "exec", dont_inherit=True)

    @cached_property
    def imports(self) -> list[str]:
        """Dotted names, wherever in the file they are imported. The last part may be no module."""
        names = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                names += [f"{self._origin_of(node)}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Call) and _last_name(node.func) in _IMPORTING_FUNCTIONS:
                names += [self._absolute(str(name.value)) for name in node.args[:1] if isinstance(name, ast.Constant)]
        return names

    def cached_code(self) -> tuple[CodeType, bool] | None:
        """What Python's cache holds if that is other code, and whether an import would still take it.

        An import would after an edit that kept the file's size, within the second of the edit before.
        """
        try:
            cached, status = Path(cache_from_source(str(self.path))).read_bytes(), self.path.stat()
            code = marshal.loads(cached[_CACHE_HEADER_BYTES:]) if cached.startswith(MAGIC_NUMBER) else None
        except (OSError, ValueError, EOFError, TypeError):
            return None
        if code is None or self.code is None or code == self.code:
            return None
        stamp = b"".join((int(number) % 2**32).to_bytes(4, "little") for number in (0, status.st_mtime, status.st_size))
        return code, cached[len(MAGIC_NUMBER) : _CACHE_HEADER_BYTES] == stamp

    def deviations(self, namespace: Mapping[str, Any]) -> dict[str, str]:
        """The functions and constants of the loaded module that are not what this source makes them."""
        found = dict(self._other_constants(self.tree.body, namespace, namespace))
        for name, function in _functions_in(namespace, namespace["__name__"]):
            if function.__code__.co_filename == str(self.path) and function.__code__ not in self._functions:
                found[name] = Describer().body(function, with_globals=False)
        for name, origin, attribute in self._copied_names:
            theirs = getattr(sys.modules.get(origin), "__dict__", {})
            if name in namespace and attribute in theirs and namespace[name] is not theirs[attribute]:
                held, present = (Describer().body(value, False) for value in (namespace[name], theirs[attribute]))
                if held != present:  # its origin has been reloaded since
                    found[name] = held
        return found

    @cached_property
    def _functions(self) -> set[CodeType]:
        return set(nested_code(self.code)) if self.code else set()

    @cached_property
    def _copied_names(self) -> list[tuple[str, str, str]]:
        """For each `from origin import attribute as name` at the top level."""
        statements = [node for node in self.tree.body if isinstance(node, ast.ImportFrom)]
        names = [
            (alias.asname or alias.name, self._origin_of(node), alias.name)
            for node in statements
            for alias in node.names
        ]
        return [entry for entry in names if entry[0] not in self._variables]

    @cached_property
    def _variables(self) -> set[str]:
        """The names whose values the file's code changes as it runs, such as a counter or a cache."""
        changed: set[str | None] = set()
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Global):
                changed.update(node.names)
            elif isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
                changed.update((_last_name(node), _last_name(node.value)))
            elif isinstance(node, ast.Attribute) and node.attr in CHANGING_METHODS:
                changed.add(_last_name(node.value))
        steps = dis.get_instructions(self.code) if self.code else ()
        assigned = Counter(step.argval for step in steps if step.opname in ("STORE_NAME", "DELETE_NAME"))
        return {name for name in changed if name} | {name for name, count in assigned.items() if count > 1}

    def _other_constants(
        self, statements: list[ast.stmt], scope: Mapping[str, Any], namespace: Mapping[str, Any], prefix: str = ""
    ) -> Iterator[tuple[str, str]]:
        for node in statements:
            pairs: list[tuple[str, ast.expr | None, Any]] = []
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and not _is_as_written(node, statements, scope):
                continue
            if isinstance(node, ast.ClassDef) and isinstance(kind := scope.get(node.name), type):
                attributes = {
                    name: held.value if type(held) is kind and isinstance(held, Enum) else held
                    for name, held in vars(kind).items()
                }
                yield from self._other_constants(node.body, attributes, namespace, f"{prefix}{node.name}.")
            elif isinstance(node, ast.FunctionDef) and isinstance(function := scope.get(node.name), FunctionType):
                function = inspect.unwrap(function)
                written = [*node.args.defaults, *filter(None, node.args.kw_defaults)]
                held = [
                    *(getattr(function, "__defaults__", None) or ()),
                    *(getattr(function, "__kwdefaults__", None) or {}).values(),
                ]
                pairs = [
                    (f"{node.name}({place})", *pair) for place, pair in enumerate(zip(written, held, strict=False))
                ]
            elif isinstance(node, ast.Assign | ast.AnnAssign):
                targets = node.targets if isinstance(node, ast.Assign) else [node.target]
                names = [target.id for target in targets if isinstance(target, ast.Name)]
                pairs = [
                    (name, node.value, scope[name]) for name in names if name in scope and name not in self._variables
                ]
            for name, expression, value in pairs:
                if expression and self._differs(expression, value, scope, namespace):
                    yield prefix + name, Describer().text(value)

    def _differs(
        self, expression: ast.expr, value: Any, scope: Mapping[str, Any], namespace: Mapping[str, Any]
    ) -> bool:
        """False also if that cannot be told without running the user's code."""
        nodes = list(ast.walk(expression))
        if not all(isinstance(node, _WITHOUT_EFFECTS) for node in nodes) or inspect.isdatadescriptor(value):
            return False
        if any(_last_name(node) in self._variables for node in nodes if isinstance(node, ast.Name)):
            return False
        try:
            written = eval(compile(ast.Expression(expression), self.path, "eval"), dict(namespace), dict(scope))
        except Exception:  # it names what the loaded module lacks
            return True
        is_store = isinstance(written, list | dict) and not written  # for others to fill, as a registry is
        return written is not value and not is_store and Describer().text(written) != Describer().text(value)

    def _origin_of(self, node: ast.ImportFrom) -> str:
        return self._absolute("." * node.level + (node.module or ""))

    def _absolute(self, name: str) -> str:
        try:
            return resolve_name(name, self.package)
        except ImportError:
            return ""


def _is_as_written(node: ast.ClassDef | ast.FunctionDef, statements: list[ast.stmt], scope: Mapping[str, Any]) -> bool:
    """Whether the name still stands for this definition, and not for a later one or a decorator's own object."""
    is_only = sum(getattr(other, "name", None) == node.name for other in statements) == 1
    return is_only and getattr(scope.get(node.name), "__name__", None) == node.name


def _last_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Subscript):
        return _last_name(node.value)
    return node.id if isinstance(node, ast.Name) else node.attr if isinstance(node, ast.Attribute) else None


def _functions_in(scope: Mapping[str, Any], module: str, prefix: str = "") -> Iterator[tuple[str, FunctionType]]:
    for name, value in list(scope.items()):
        if isinstance(value, type):
            if value.__module__ == module and value.__qualname__ == prefix + name:
                inner = {key: held for key, held in vars(value).items() if isinstance(held, type)}
                yield from _functions_in(members_of(value) | inner, module, f"{prefix}{name}.")
        elif inspect.isroutine(value) and isinstance(function := inspect.unwrap(value), FunctionType):
            yield prefix + name, function
