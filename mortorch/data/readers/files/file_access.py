"""The files behind a path (a file, packed or not, a zip archive or a folder of these), and their text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

from mortorch._utils import limits
from mortorch.data.readers.config_group import has_settings, key_of
from mortorch.errors import MortorchError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_BYTES = 4096
_PACKED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz")
# The first bytes decide, since browsers and R pack and unpack files without renaming them.
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_WEB_PAGE = re.compile(
    r"\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)*<(!doctype\s+html|html|head|body|meta|script|title)\b",
    re.IGNORECASE | re.DOTALL,
)
WEB_PAGE = "it is a web page and not data; sign in to the site, and download the file again"


@dataclass(frozen=True)
class Source:
    """`name` stands for the file in messages. `path` is its name without a packer's ending, such as .gz."""

    name: str
    path: PurePath
    open: Callable[[], IO[bytes]]
    encoding: str | None = None

    def content(self, size: int = -1) -> bytes:
        """The first `size` unpacked bytes, by default all."""
        try:
            with self.open() as file:
                start = file.read(_HEAD_BYTES)
                file.seek(0)
                packer = next((packer for mark, packer in _PACKERS.items() if re.match(mark, start)), None)
                if packer is None:
                    return file.read(size)
                with packer.open(file) as unpacked:
                    if size < 0:  # seeking measures the content without holding it
                        reached = unpacked.seek(limits.UNPACKED_BYTES + 1)
                        limits.check_limit(f"the unpacked size in bytes of {self.name}", reached, limits.UNPACKED_BYTES)
                        unpacked.seek(0)
                    return bytes(unpacked.read(size))
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
            raise MortorchError(f"{self.name} cannot be read: {error}") from error

    def head(self) -> str:
        """Enough of the beginning to recognise the layout."""
        start = self.content(_HEAD_BYTES)
        return _unix_lines(start.decode(self._encoding_of(start), errors="replace"))

    def is_web_page(self) -> bool:
        """Whether it is HTML, such as the login page that a site sends in place of a file."""
        return _WEB_PAGE.match(self.head()) is not None

    def refuse_web_page(self) -> None:
        if self.is_web_page():
            raise MortorchError(f"{self.name} cannot be used: {WEB_PAGE}")

    def text(self) -> str:
        self.refuse_web_page()
        if self.path.suffix.lower() in (".tar", ".tgz"):
            raise MortorchError(f"{self.name} is a tar archive; unpack it, and read the folder")
        content = self.content()
        encoding = self._encoding_of(content)
        try:
            text = _unix_lines(content.decode(encoding))
        except UnicodeDecodeError as error:
            row = content.count(b"\n", 0, error.start) + 1
            if encoding != "utf-8" or self.encoding:
                raise MortorchError(f"{self.name}, row {row}: the text is not valid {encoding}") from error
            remedy = f"set {key_of('encoding')}" if has_settings() else "save it as UTF-8"
            warn(f"{self.name}, row {row}: not UTF-8, so read as Windows-1252; {remedy} if names look wrong")
            return _unix_lines(content.decode("cp1252", errors="backslashreplace"))
        if (lost := text.find("\N{REPLACEMENT CHARACTER}")) >= 0:
            row = text.count("\n", 0, lost) + 1
            warn(
                f"{self.name}, row {row}: letters were lost when the file was saved in another encoding; "
                "download it again if names look wrong"
            )
        return text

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
    """Archives are read in place. A packed file or member that also lies unpacked in the folder counts once."""
    if not path.exists():
        raise MortorchError(f"{path} does not exist")
    inside = (file for file in path.rglob("*") if file.is_file() and not _is_litter(file.relative_to(path)))
    files = sorted(inside) if path.is_dir() else [path]
    loose = [file for file in files if file.suffix.lower() != ".zip"]
    sources = [_file_source(file, encoding) for file in loose]
    sources = [source for source in sources if not _lies_unpacked(source, path)]
    with ExitStack() as opened:
        for file in (file for file in files if file.suffix.lower() == ".zip"):
            _file_source(file, encoding).refuse_web_page()
            archive = opened.enter_context(open_archive(str(file), file))
            for entry in sorted(archive.infolist(), key=lambda entry: entry.filename):
                name = entry.filename
                if not (entry.is_dir() or _is_litter(PurePath(name)) or _is_among(entry, loose)):
                    member = _without_packing(PurePath(file.stem, name))
                    sources.append(Source(f"{file}/{name}", member, partial(archive.open, name), encoding))
        yield sources


def _without_packing(path: PurePath) -> PurePath:
    return path.with_suffix("") if path.suffix.lower() in _PACKED_SUFFIXES else path


def _file_source(file: Path, encoding: str | None) -> Source:
    return Source(str(file), _without_packing(file.absolute()), partial(io.FileIO, file), encoding)


def _lies_unpacked(source: Source, folder: Path) -> bool:
    copy = Path(source.path)
    is_packed = copy.name != PurePath(source.name).name
    return is_packed and folder.is_dir() and copy.is_file() and copy.read_bytes() == source.content()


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
