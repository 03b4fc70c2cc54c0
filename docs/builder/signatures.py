"""Makes griffe, which reads the source without running it, show names and types as a caller meets them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import griffe

Type = griffe.Expr | str | None


def definitions_in(parent: griffe.Object) -> Iterator[griffe.Object]:
    yield parent
    for member in parent.members.values():
        if not member.is_alias:
            yield from definitions_in(member)


def plain(kind: Type, package: griffe.Module) -> Type:
    """The type with our aliases written out, and without the markers of `Annotated`, which are for `@checked`."""
    match kind:
        case griffe.ExprSubscript(canonical_path="typing.Annotated"):
            return plain(kind.slice.elements[0], package)
        case griffe.ExprSubscript():
            return replace(kind, slice=plain(kind.slice, package))
        case griffe.ExprBinOp():
            return replace(kind, left=plain(kind.left, package), right=plain(kind.right, package))
        case griffe.ExprTuple() | griffe.ExprList():
            return replace(kind, elements=[plain(element, package) for element in kind.elements])
        case griffe.ExprName() | griffe.ExprAttribute() if kind.canonical_path.startswith(f"{package.name}."):
            named = package.modules_collection[kind.canonical_path]
            if named.is_attribute and isinstance(
                named.value, griffe.ExprSubscript | griffe.ExprBinOp | griffe.ExprName
            ):
                return plain(named.value, package)
    return kind


def add_constructor(fields: griffe.Class) -> None:
    """That of a named tuple."""
    parameters = [
        griffe.Parameter(
            name, annotation=field.annotation, default=field.value, kind=griffe.ParameterKind.positional_or_keyword
        )
        for name, field in fields.attributes.items()
        if "property" not in field.labels
    ]
    fields.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))


def uncover_functions(package: griffe.Module) -> None:
    """A package may import a function from a module of the same name. Griffe then sees only the module."""
    for name, module in list(package.members.items()):
        if package.imports.get(name) == f"{package.path}.{name}.{name}":
            package.members[name] = griffe.Alias(name, module.members[name], parent=package)


class AsCallersSeeIt(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, loader: griffe.GriffeLoader, **_: Any) -> None:
        definitions = list(definitions_in(pkg))
        for found in definitions:
            if found.is_function:
                found.returns = plain(found.returns, pkg)
                for parameter in found.parameters:
                    parameter.annotation = plain(parameter.annotation, pkg)
            elif found.is_attribute:
                found.annotation = plain(found.annotation, pkg)
        for found in definitions:
            if found.is_class and "NamedTuple" in map(str, found.bases):
                add_constructor(found)
        loader.resolve_aliases(implicit=True, external=False)  # while all modules can still be reached
        for found in definitions:
            if found.is_module:
                uncover_functions(found)
