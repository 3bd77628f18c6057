"""The files inside zip, tar, gzip, bzip2 and xz files, on a disk or in a bucket. Each kind is told by its content."""

import bz2
import gzip
import io
import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from catalogs.access import documents
from catalogs.access.assets import Member, ReadFailure

ARCHIVES = (".zip", ".tar", ".gz", ".bz2", ".xz")
_SIGNATURES = {
    ".tif": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    ".jp2": (b"\0\0\0\x0cjP  ",),
    ".hdf": (b"\x0e\x03\x13\x01",),
    ".h5": (b"\x89HDF",),
    ".zip": (b"PK\x03\x04",),
    ".gz": (b"\x1f\x8b",),
    ".bz2": (b"BZh",),
    ".xz": (b"\xfd7zXZ",),
    ".7z": (b"7z\xbc\xaf",),
    ".rar": (b"Rar!",),
}
_TAR_SIGNATURE = slice(257, 262)
_DECOMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_DEEPEST = 4
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    struct.error,
)
_ZIP_HEADER = struct.Struct("<26xHH")  # It ends with the lengths of the name and of the extra field that follow it.
_SMALL_READS, _LARGE_READS = 2**14, 2**22


class _Entry(NamedTuple):
    """A file directly inside another. ``locate`` gives its offset there, or None if it is compressed."""

    name: str
    size: int
    locate: Callable[[], int | None]
    open: Callable[[], Any]


def kind_of(href: str) -> str | None:
    """The usual ending of a file with this content, if it is of a kind that downloads come in."""
    with _open(href, _SMALL_READS) as file:
        return _kind(file)


def members(href: str, is_wanted: Callable[[str], bool]) -> Iterator[tuple[str, Member | None]]:
    """The name of each file in an archive, and in archives inside it, with its place if that ``is_wanted``.

    What a gzip, bzip2 or xz file holds has an empty name. Raises ReadFailure if the archive is damaged.
    """

    def walk(file: IO[bytes], names: tuple[str, ...], start: int | None) -> Iterator[tuple[str, Member | None]]:
        for entry in _entries(file):
            path = (*names, entry.name)
            name = "/".join(filter(None, path)).replace("\\", "/")
            may_nest = len(path) < _DEEPEST and (not entry.name or entry.name.lower().endswith((*ARCHIVES, ".tgz")))
            if not (may_nest or is_wanted(name)):
                yield name, None
                continue
            offset = None if start is None or (inside := entry.locate()) is None else start + inside
            if may_nest:
                with entry.open() as inner:
                    if _kind(inner) in ARCHIVES:
                        yield from walk(inner, path, offset)
                        continue
            yield name, Member(path, entry.size, offset)

    with _open(href, _SMALL_READS) as file:
        yield from walk(file, (), 0)


def stream(href: str, member: Member | None) -> Iterator[bytes]:
    """The content of a file, or of its ``member``, a piece at a time."""
    with _open(href, _LARGE_READS) as outermost, ExitStack() as opened:
        file = outermost
        for name in member.names if member else ():
            # The listing stays alive, because it holds its archive open.
            listing = opened.enter_context(closing(_entries(file)))
            if (entry := next((one for one in listing if one.name == name), None)) is None:
                raise ReadFailure("its archive no longer holds it")
            file = opened.enter_context(entry.open())
        yield from iter(partial(file.read, _LARGE_READS), b"")


@contextmanager
def _open(href: str, buffer: int) -> Iterator[IO[bytes]]:
    try:
        with io.BufferedReader(_InBucket(href), buffer) if "://" in href else Path(href).open("rb") as file:
            yield file
    except (FileNotFoundError, documents.Refused):
        raise ReadFailure("no such file") from None
    except PermissionError:
        raise ReadFailure("permission denied") from None
    except _DAMAGE:
        raise ReadFailure("the archive is cut short or damaged") from None
    except RuntimeError:
        raise ReadFailure("the archive has a password or an unusual compression; unpack it first") from None


def _kind(file: IO[bytes]) -> str | None:
    head = file.read(tarfile.BLOCKSIZE)
    file.seek(0)
    if head[_TAR_SIGNATURE] == b"ustar":
        return ".tar"
    return next((kind for kind, signatures in _SIGNATURES.items() if head.startswith(signatures)), None)


def _entries(file: IO[bytes]) -> Generator[_Entry, None, None]:
    kind = _kind(file)
    if kind in (".7z", ".rar"):
        raise ReadFailure(f"{kind[1:]} archives are not read; unpack it first")
    if kind in _DECOMPRESSORS:
        yield _Entry("", 0, lambda: None, partial(_DECOMPRESSORS[kind], file))
    elif kind == ".zip":
        with zipfile.ZipFile(file) as archive:
            for info in (info for info in archive.infolist() if not info.is_dir()):
                yield _Entry(
                    info.filename, info.file_size, partial(_offset_in_zip, file, info), partial(archive.open, info)
                )
    else:
        yield from _in_tar(file)


def _offset_in_zip(file: IO[bytes], info: zipfile.ZipInfo) -> int | None:
    is_encrypted = info.flag_bits & 1
    if info.compress_type != zipfile.ZIP_STORED or is_encrypted:
        return None
    file.seek(info.header_offset)
    return info.header_offset + _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size)))


def _in_tar(file: IO[bytes]) -> Iterator[_Entry]:
    with tarfile.open(fileobj=file, mode="r:") as archive:
        for info in filter(tarfile.TarInfo.isfile, archive):
            yield _Entry(info.name, info.size, partial(_offset_in_tar, info), partial(archive.extractfile, info))
        # tarfile takes a broken header for the end, which a whole file marks with an empty block.
        file.seek(max(file.tell() - tarfile.BLOCKSIZE, 0))
        if file.tell() % tarfile.BLOCKSIZE or file.tell() < archive.offset or any(file.read(tarfile.BLOCKSIZE)):
            raise tarfile.ReadError


def _offset_in_tar(info: tarfile.TarInfo) -> int | None:
    return None if info.issparse() else info.offset_data


class _InBucket(io.RawIOBase):
    """An object in a bucket, of which only the parts that are asked for are fetched."""

    def __init__(self, url: str) -> None:
        self._url, self._size, self._position = url, documents.object_size(url), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        size = min(len(buffer), self._size - self._position)
        content = documents.read_range(self._url, self._position, size) if size > 0 else b""
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)
