"""Finding damage before HDF5 meets it. It has no checksum for text, and may loop for ever on a damaged heap of it.

So the file ends with a seal: a mark, and the CRC-32 of all before it. HDF5 reads no further than its own end, and cuts
the seal off if a user changes the file with it. In a file with no seal, the lengths in each heap must add up.

Reference: the HDF5 File Format Specification, "Level 0A - Format Signature and Superblock" and
"Level 1E - Global Heap".
"""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

_MARK = b"\nEnsemble CRC-32 "
_SUPERBLOCK = struct.Struct("<8xB19xQ")  # its version, and where the HDF5 data end
_LEAST_VERSION = 2  # that has this layout, as all our files do
_PIECE = 1 << 18  # bytes, read at a time
_HEAP = b"GCOL\x01\0\0\0"
_ENTRY = struct.Struct("<H6xQ")  # its number and its length. The heap's own head has its length in the same place.
_ALIGNMENT = 8


def seal_of(file: BinaryIO, end: int) -> bytes:
    """For all before `end`, at which it leaves the file."""
    checksum = 0
    for at in range(0, end, _PIECE):
        checksum = zlib.crc32(_piece(file, at, min(_PIECE, end - at)), checksum)
    return _MARK + checksum.to_bytes(4, "little")


def check(file: BinaryIO) -> None:
    """Raises ValueError if it is damaged."""
    size = file.seek(0, 2)
    version, end = _SUPERBLOCK.unpack(_piece(file, 0, _SUPERBLOCK.size).ljust(_SUPERBLOCK.size, b"\0"))
    if version < _LEAST_VERSION or end >= size:
        for at in _heaps(file, size):
            _check_heap(file, at, size)
        return
    seal = seal_of(file, end)
    if not file.read(_PIECE).startswith(seal):
        raise ValueError("its checksum is wrong")


def _piece(file: BinaryIO, at: int, size: int) -> bytes:
    file.seek(at)
    return file.read(size)


def _heaps(file: BinaryIO, size: int) -> Iterator[int]:
    for first in range(0, size, _PIECE):
        piece = _piece(file, first, _PIECE + len(_HEAP) - 1)
        at = -1
        while (at := piece.find(_HEAP, at + 1)) >= 0:
            yield first + at


def _check_heap(file: BinaryIO, first: int, size: int) -> None:
    """Entry 0 is its free space, whose length counts its own head."""
    _, length = _ENTRY.unpack(_piece(file, first, _ENTRY.size).ljust(_ENTRY.size, b"\xff"))
    heap = _piece(file, first, min(length, size))
    at = _ENTRY.size
    while at + _ENTRY.size <= len(heap):
        number, own = _ENTRY.unpack_from(heap, at)
        at += _ENTRY.size + own + -own % _ALIGNMENT if number else own or size
    if not at <= len(heap) == length:
        raise ValueError(f"its text at byte {first} has a wrong length")
