"""The files behind a path (a file, a zip archive or a folder of either), and their text."""

import codecs
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import IO

from mortorch import limits
from mortorch.errors import MortorchError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Source:
    name: str
    path: PurePath
    open: Callable[[], IO[bytes]]
    encoding: str | None = None

    def content(self, size: int = -1) -> bytes:
        try:
            with self.open() as file:
                return file.read(size)
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise MortorchError(f"{self.name} cannot be read: {error}") from error

    def head(self) -> str:
        """Enough of the beginning to recognise the layout."""
        start = self.content(4096)
        return _unix_lines(start.decode(self._encoding_of(start), errors="replace"))

    def text(self) -> str:
        content = self.content()
        encoding = self._encoding_of(content)
        try:
            return _unix_lines(content.decode(encoding))
        except UnicodeDecodeError as error:
            row = content.count(b"\n", 0, error.start) + 1
            if encoding != "utf-8" or self.encoding:
                raise MortorchError(f"{self.name}, row {row}: the text is not valid {encoding}") from error
        warn(f"{self.name}, row {row}: not UTF-8, so read as Windows-1252; set data.encoding if names look wrong")
        return _unix_lines(content.decode("cp1252", errors="backslashreplace"))

    def _encoding_of(self, content: bytes) -> str:
        for mark, encoding in _MARKS:
            if content.startswith(mark):
                return encoding
        if self.encoding:
            try:
                return codecs.lookup(self.encoding).name
            except LookupError:
                raise MortorchError(f"unknown encoding {self.encoding!r}") from None
        even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
        return "utf-8" if even + odd < 4 else "utf-16-be" if even > odd else "utf-16-le"


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _is_litter(path: PurePath) -> bool:
    return any(part.startswith((".", "~$")) or part == "__MACOSX" for part in path.parts)


@contextmanager
def sources_at(path: Path, encoding: str | None = None) -> Iterator[list[Source]]:
    """Archives are read in place. A member that also lies unpacked in the folder counts once."""
    if not path.exists():
        raise MortorchError(f"{path} does not exist")
    inside = (file for file in path.rglob("*") if file.is_file() and not _is_litter(file.relative_to(path)))
    files = sorted(inside) if path.is_dir() else [path]
    loose = [file for file in files if file.suffix.lower() != ".zip"]
    sources = [Source(str(file), file.absolute(), partial(io.FileIO, file), encoding) for file in loose]
    with ExitStack() as opened:
        for file in (file for file in files if file.suffix.lower() == ".zip"):
            archive = opened.enter_context(open_archive(str(file), file))
            for entry in sorted(archive.infolist(), key=lambda entry: entry.filename):
                name = entry.filename
                if not (entry.is_dir() or _is_litter(PurePath(name)) or _is_among(entry, loose)):
                    sources.append(
                        Source(f"{file}/{name}", PurePath(file.stem, name), partial(archive.open, name), encoding)
                    )
        yield sources


def _is_among(entry: zipfile.ZipInfo, files: list[Path]) -> bool:
    name = PurePath(entry.filename).name
    alike = (file for file in files if file.name == name and file.stat().st_size == entry.file_size)
    return any(zlib.crc32(file.read_bytes()) == entry.CRC for file in alike)


def open_archive(name: str, file: Path | IO[bytes]) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, OSError) as error:
        raise MortorchError(f"{name} is damaged or of another format: {error}") from error
    size = sum(entry.file_size for entry in archive.infolist())
    if size > limits.UNPACKED_BYTES:
        archive.close()
        limits.check_limit(f"the unpacked size in bytes of {name}", size, limits.UNPACKED_BYTES)
    return archive
