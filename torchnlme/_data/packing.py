"""A file's bytes, out of any gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from .._errors import DataError, listed

MOST_UNPACKED = 2**30  # bytes
_WORDINESS = 4  # A workbook may unpack to so many times that, since it holds XML.
_MOST_LAYERS = 3
_BLOCK = 2**22
ZIPPED, _EMPTY_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_STREAMS: dict[tuple[bytes, ...], Callable[[io.BytesIO], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    (b"\xfd7zXZ\0",): lzma.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
}
_OF_A_WORKBOOK = {"[Content_Types].xml", "mimetype"}


def _too_large(path: Path, limit: int) -> DataError:
    return DataError(f"{path} unpacks to more than {limit / 2**30:g} GB, the limit. Give the data as plain CSV.")


def _read(path: Path, opened: Callable[[], Any]) -> bytes:
    """It is measured first, so that one that is too large takes no memory."""
    with opened() as stream:
        size = 0
        while block := stream.read(_BLOCK):
            if (size := size + len(block)) > MOST_UNPACKED:
                raise _too_large(path, MOST_UNPACKED)
    with opened() as stream:
        return stream.read()


def _from_zip(path: Path, raw: bytes) -> bytes | None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if _OF_A_WORKBOOK.intersection(archive.namelist()):
            if sum(member.file_size for member in archive.infolist()) > _WORDINESS * MOST_UNPACKED:
                raise _too_large(path, _WORDINESS * MOST_UNPACKED)
            return None
        # macOS adds hidden files of its own.
        names = [name for name in archive.namelist() if name[-1] != "/" and PurePosixPath(name).name[:1] != "."]
        if len(names) != 1:
            raise DataError(f"{path} holds {listed(map(repr, names)) or 'no file'}. Give the one file to be read.")
        return _read(path, lambda: archive.open(names[0]))


def _inside(path: Path, raw: bytes) -> bytes | None:
    """None unless it is packed."""
    for starts, opener in _STREAMS.items():
        if raw.startswith(starts):
            return _read(path, lambda: opener(io.BytesIO(raw)))  # noqa: B023
    return _from_zip(path, raw) if raw.startswith((ZIPPED, _EMPTY_ZIP)) else None


def unpacked(path: Path) -> bytes:
    raw = path.read_bytes()
    try:
        for _ in range(_MOST_LAYERS + 1):
            if (inside := _inside(path, raw)) is None:
                return raw
            raw = inside
    except DataError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{path} cannot be unpacked ({error}). Check that it is whole, or unpack it first.") from error
    raise DataError(f"{path} is packed more than {_MOST_LAYERS} times over. Unpack it first.")
