"""Parses R's serialised objects with the library rdata, in a time that has a bound.

rdata reads a numeric vector at once, but builds several Python objects for each element of a
character vector or list. Here equal strings share one object, and a vector that would still take
minutes is refused as soon as its length is known. Importing this module needs the extra `r`.
"""

import struct
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

from mortorch._utils.limits import check_limit

MOST_STRINGS = 3_000_000
MOST_OBJECTS = 400_000
"""List elements, attributes and strings that differ from all before them."""

MOST_TEXT_BYTES = 10_000_000
"""For a file that was saved with ascii=TRUE or xdr=FALSE, of which even the numbers are slow."""

_REMEDY = "; export the table from R as CSV, with write.csv(x, 'data.csv', row.names = FALSE)"
_XDR_STARTS = (b"X\n", b"RDX2\nX\n", b"RDX3\nX\n")
_FLAGS_AND_LENGTH = struct.Struct(">3xBi")  # the last byte of the flags is the object's type
_CHAR, _STRINGS, _LIST = (kind.value for kind in (RObjectType.CHAR, RObjectType.STR, RObjectType.VEC))


def parse(name: str, content: bytes, suffix: str) -> RData:
    """`content` is unpacked. `name` stands for the file in a message."""
    for start in _XDR_STARTS:
        if content.startswith(start):
            return _BoundedParser(name, content[len(start) :]).parse_all()
    check_limit(f"the unpacked size in bytes of {name}", len(content), MOST_TEXT_BYTES, _REMEDY)
    return parse_data(content, extension=suffix)


class _BoundedParser(ParserXDR):
    def __init__(self, name: str, content: bytes) -> None:
        super().__init__(memoryview(content), expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
        self._name, self._content = name, content
        self._known_strings: dict[bytes, RObject] = {}
        self._strings = self._objects = 0

    def parse_R_object(self, *args: Any, **kwargs: Any) -> RObject:
        start = self.file.tell()
        if kwargs.get("info_int") is not None or start + _FLAGS_AND_LENGTH.size > len(self._content):
            return super().parse_R_object(*args, **kwargs)  # byte code, or the last object
        kind, length = _FLAGS_AND_LENGTH.unpack_from(self._content, start)
        if kind != _CHAR:
            self._count(strings=length if kind == _STRINGS else 0, announced=length if kind == _LIST else 0)
            return super().parse_R_object(*args, **kwargs)
        end = start + _FLAGS_AND_LENGTH.size + max(length, 0)
        stored = self._content[start:end]
        if (known := self._known_strings.get(stored)) is None:
            self._count()
            known = self._known_strings[stored] = super().parse_R_object(*args, **kwargs)
        else:
            self.file.seek(end)
        return known

    def _count(self, strings: int = 0, announced: int = 0) -> None:
        """Counts one object, which holds so many strings or announces so many further objects."""
        self._strings += strings
        self._objects += 1
        check_limit(f"the number of strings in {self._name}", self._strings, MOST_STRINGS, _REMEDY)
        check_limit(f"the number of R objects in {self._name}", self._objects + announced, MOST_OBJECTS, _REMEDY)
