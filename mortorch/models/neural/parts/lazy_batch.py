"""A batch that gathers a field from the examples only when it is read. Most modules read few of them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any

from torch import Tensor, nn


def rows_of(values: Tensor, rows: Tensor) -> Tensor:
    """The `values` [example, ...] in `rows`, whose shape takes the place of the example axis."""
    return values.index_select(0, rows.flatten()).unflatten(0, rows.shape)


def lazy_batch(batch_type: Any, fields: Sequence[Tensor], rows: Tensor) -> Any:
    """An instance of the named tuple `batch_type` for the `rows` [example] of `fields` [example, ...]."""
    batch = tuple.__new__(_lazy_type(batch_type), [None] * len(fields))
    vars(batch).update(_fields_of_all=fields, _rows=rows)
    return batch


class _Lazy:
    """The tuple itself is empty, so whatever reads it goes through the fields' names."""

    _fields: tuple[str, ...]

    def __iter__(self) -> Iterator[Tensor]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, place: int | slice) -> Any:
        names = self._fields[place]
        return getattr(self, names) if isinstance(names, str) else tuple(getattr(self, name) for name in names)

    def __add__(self, other: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*self, *other)

    def __radd__(self, other: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*other, *self)


@cache
def _lazy_type(batch_type: Any) -> type[tuple[Any, ...]]:
    members = {name: cached_property(_gathering(place)) for place, name in enumerate(batch_type._fields)}
    plain = {  # whatever is made from a lazy batch is an ordinary one
        "__new__": lambda _, *fields, **named: batch_type(*fields, **named),
        "_make": batch_type._make,
        "__reduce__": lambda batch: (batch_type, tuple(batch)),
        "__repr__": lambda batch: repr(batch_type(*batch)),
    }
    return type(batch_type.__name__, (_Lazy, batch_type), members | plain)


def _gathering(place: int) -> Callable[[Any], Tensor]:
    def gather(batch: Any) -> Tensor:
        values, rows = batch._fields_of_all[place], batch._rows
        if not values.numel():
            return values.new_empty(len(rows), *values.shape[1:])
        # Under vmap, this copies whole rows, while indexing goes number by number.
        return nn.functional.embedding(rows, values.reshape(len(values), -1)).view(len(rows), *values.shape[1:])

    return gather
