"""Trees of records, arrays and plain values as bytes, exactly and without pickle.

The layout is the length of a JSON text (8 bytes, little-endian), that text, and the raw bytes of the arrays. In the
text, every JSON array is a tagged node: ["list" | "tuple", items], ["dict", keys, values], ["record", tag, fields],
["text", strings], ["bytes", offset, length], or ["array" | "scalar", dtype, shape, offset].
"""

import itertools
import json
import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from ensemble.records import ATOMS, CLASSES, TAGS, rebuild

Make = Callable[[str, dict[str, Any]], Any]


class Pieces:
    """Bytes, some of which still lie in `frozen` arrays. So a large ensemble is written with no copy of it."""

    def __init__(self, parts: Iterable["bytes | memoryview | Pieces"]) -> None:
        flat = (piece for part in parts for piece in (part.pieces if isinstance(part, Pieces) else [part]))
        self.pieces: list[bytes | memoryview] = []
        for kind, group in itertools.groupby(flat, type):
            run = list(group)
            self.pieces += [b"".join(run)] if kind is bytes else run

    def __len__(self) -> int:
        return sum(map(len, self.pieces))

    def __bytes__(self) -> bytes:
        return b"".join(self.pieces)

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        """A result is pickled with its state, as for other ranks, and a memoryview cannot be."""
        return bytes, (bytes(self),)


Encoded = bytes | Pieces


def encode(tree: Any) -> bytes:
    return bytes(encode_in_pieces(tree))


def encode_in_pieces(tree: Any) -> Pieces:
    blobs: list[bytes | memoryview | Pieces] = []
    end = 0

    def place(blob: bytes | memoryview | Pieces) -> int:
        nonlocal end
        blobs.append(blob)
        end += len(blob)
        return end - len(blob)

    def node(value: Any) -> Any:
        kind = type(value)
        if kind in ATOMS:
            return value
        if isinstance(value, np.ndarray | np.generic):
            if value.dtype.kind == "O":
                return ["text", value.tolist()]
            return ["array" if kind is np.ndarray else "scalar", value.dtype.str, value.shape, place(_bytes_of(value))]
        if kind is list or kind is tuple:
            return [kind.__name__, [node(item) for item in value]]
        if kind is dict:
            return ["dict", list(value), [node(item) for item in value.values()]]
        if kind is bytes or kind is Pieces:
            return ["bytes", place(value), len(value)]
        if kind in TAGS:
            return ["record", TAGS[kind], {name: node(item) for name, item in vars(value).items()}]
        raise TypeError(f"A record may hold only arrays, plain values and other records, not a {kind.__name__}.")

    text = json.dumps(node(tree), separators=(",", ":"), check_circular=False).encode()
    data = Pieces([len(text).to_bytes(8, "little"), text, *blobs])
    blobs.clear()  # `node` refers to itself, so they would otherwise wait for the garbage collector.
    return data


def _bytes_of(value: Any) -> bytes | memoryview:
    is_frozen = value.ndim and value.size and not value.flags.writeable
    return memoryview(value).cast("B") if is_frozen and value.flags.c_contiguous else value.tobytes()


def decode(encoded: Encoded, make: Make | None = None) -> Any:
    """Raises ValueError for anything that `encode` did not make. `make` is given each record's tag and fields."""
    data = bytes(encoded)
    start = 8 + int.from_bytes(data[:8], "little")
    try:
        return _value(memoryview(data)[start:], json.loads(data[8:start]), make or _record)
    except (TypeError, KeyError, RecursionError, OverflowError) as error:
        raise ValueError(str(error)) from None


def records_in(parts: list[Encoded], tags: Collection[str]) -> list[tuple[str, dict[str, Any]]]:
    """The tags and fields of some kinds of record, in their order. The others may be of any kind, known or not."""
    found: list[tuple[str, dict[str, Any]]] = []
    for part in parts:
        decode(part, lambda tag, fields: found.append((tag, fields)) if tag in tags else None)
    return found


def _value(raw: memoryview, node: Any, make: Make) -> Any:
    match node:
        case ["array" | "scalar" as kind, str(dtype), list(shape), int(offset)] if np.dtype(dtype).kind in "biuf":
            array = np.frombuffer(raw, dtype, math.prod(shape), offset).reshape(shape).copy()
            return array if kind == "array" else array[()]
        case ["text", list(strings)]:
            return np.array(strings, object)
        case ["list" | "tuple" as kind, list(items)]:
            return (list if kind == "list" else tuple)(_value(raw, item, make) for item in items)
        case ["dict", list(keys), list(items)]:
            return dict(zip(keys, (_value(raw, item, make) for item in items), strict=True))
        case ["bytes", int(offset), int(size)]:
            return bytes(raw[offset : offset + size])
        case ["record", str(tag), dict(fields)]:
            return make(tag, {key: _value(raw, item, make) for key, item in fields.items()})
        case list() | dict():
            raise ValueError("an unknown kind of entry")
    return node


def _record(tag: str, fields: dict[str, Any]) -> Any:
    if tag not in CLASSES:
        raise ValueError(f"it holds an unknown kind of record, {tag[:40]!r}")
    return rebuild(CLASSES[tag], fields)
