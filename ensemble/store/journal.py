"""The journal: the updates since the HDF5 file was last written, appended one frame at a time.

After a line of magic come frames: the payload's length (8 bytes), its CRC-32 (4), a CRC-32 of those twelve bytes (4),
and the payload, all little-endian. The first frame names the HDF5 file's `generation` that the rest apply to.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ensemble.errors import InputError
from ensemble.store import codec
from ensemble.store.contents import FORMAT_VERSION

MAGIC = b"Ensemble journal\n"
_HEAD = struct.Struct("<QI")  # the payload's length and checksum
_HEAD_CHECKSUM = struct.Struct("<I")
_PAYLOAD_OFFSET = _HEAD.size + _HEAD_CHECKSUM.size

# Every payload is an encoded dict, whose JSON text begins so, after its own length of 8 bytes.
_TEXT_OPENING = b'["dict",'
_TEXT_OFFSET = _PAYLOAD_OFFSET + 8
_PIECE = 1 << 22  # bytes that are searched at a time


def path_of(output: Path) -> Path:
    return output.with_name(output.name + ".journal")


def frame(entry: dict[str, Any]) -> codec.Pieces:
    payload = codec.encode_in_pieces(entry)
    checksum = 0
    for piece in payload.pieces:
        checksum = zlib.crc32(piece, checksum)
    head = _HEAD.pack(len(payload), checksum)
    return codec.Pieces([head, _HEAD_CHECKSUM.pack(zlib.crc32(head)), payload])


def opening(generation: str) -> bytes:
    return MAGIC + bytes(frame({"format_version": FORMAT_VERSION, "generation": generation}))


def updates(file: BinaryIO, generation: str, path: Path) -> Iterator[dict[str, Any]]:
    """The entries that apply to a file of this generation, one at a time, as far as they had been written by now.

    A torn last frame is dropped. Other damage is refused.
    """

    def damaged(at: int) -> InputError:
        return InputError(
            f"{path} is damaged at byte {at}. Move it away to go on from the state in the HDF5 file alone."
        )

    end = os.fstat(file.fileno()).st_size
    if not MAGIC.startswith(file.read(len(MAGIC))):
        raise damaged(0)
    while (at := file.tell()) + _PAYLOAD_OFFSET <= end:
        head = file.read(_PAYLOAD_OFFSET)
        size, checksum = _HEAD.unpack_from(head) if _is_sound(head) else (0, None)
        if file.tell() + size > end:
            return
        payload = file.read(size)
        if zlib.crc32(payload) != checksum:
            if _has_frame(file, file.tell(), end):
                raise damaged(at)
            return
        try:
            entry = codec.decode(payload)
        except ValueError:
            raise damaged(at) from None
        if at > len(MAGIC):
            yield entry
        elif entry["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} has a newer format version than this Ensemble reads. Upgrade Ensemble.")
        elif entry["generation"] != generation:
            return


def _is_sound(head: bytes) -> bool:
    return head[_HEAD.size : _PAYLOAD_OFFSET] == _HEAD_CHECKSUM.pack(zlib.crc32(head[: _HEAD.size]))


def _has_frame(file: BinaryIO, start: int, end: int) -> bool:
    """Whether a sound frame begins at or after `start`, which tells damage from a torn tail."""
    for first in range(start, end, _PIECE):
        file.seek(first)
        data = file.read(min(_PIECE + _TEXT_OFFSET + len(_TEXT_OPENING), end - first))
        found = _TEXT_OFFSET - 1
        while (found := data.find(_TEXT_OPENING, found + 1)) >= 0:
            if _is_sound(data[found - _TEXT_OFFSET : found]):
                return True
    return False
