"""The HDF5 file. HDF5 is given a Python file, so that it needs no lock and never meets a full disk."""

import errno
import io
from pathlib import Path
from typing import Any, BinaryIO, cast

import h5py
import numpy as np

from ensemble.errors import InputError
from ensemble.store import axes, bulk, codec, integrity
from ensemble.store.contents import FORMAT_VERSION, Contents, empty_tables
from ensemble.store.sharing import afresh

_SHORT_WORDS = {"/legs/worker", "/activity/worker", "/exchanges/kind", "/starts/status"}
_BULK = {"/runs/outputs", "/ensembles/x", "/ensembles/outputs"}
_REQUIRED = {"parameters", "data", "best", "minima", "legs", "trace", "exchanges", "failures", "settings", "model"}
_DAMAGE = OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError  # what h5py raises on meeting it
_SIGNATURE = b"\x89HDF\r\n\x1a\n"  # how every HDF5 file begins
_CHUNK_BYTES = 1 << 20  # the size of HDF5's own cache of chunks
# Far beyond anything that Ensemble writes, so that a damaged file cannot exhaust the memory or the stack.
_MOST_BYTES = 1 << 36
_MOST_DEPTH = 3


class _Shield:
    """An unbuffered file whose writes never fail. HDF5 cannot be closed after one has, so the rest go to memory."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def write(self, data: Any) -> None:
        rest = memoryview(data).cast("B")
        while rest:
            rest = rest[self._safely("write", rest) :]

    def truncate(self, size: int) -> None:
        self._safely("truncate", size)

    def _safely(self, action: str, argument: Any) -> int:
        try:
            return int(getattr(self._file, action)(argument))
        except OSError as error:
            self.error = error
            place = self._file.tell()
            self._file.seek(0)
            self._file = io.BytesIO(self._file.read())
            self._file.seek(place)
            return self._safely(action, argument)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)


def write(contents: Contents, target: BinaryIO) -> None:
    """The whole file. The `target` is empty and unbuffered, and can be read too."""
    shield = _Shield(target)
    with h5py.File(shield, "w", libver=("v110", "v110")) as file:  # the first layout whose metadata is all checksummed
        groups = {name: contents.table(name) for name in list(contents.groups)}
        file.attrs.update(contents.attributes)  # First, so that the head of the file shows it to be ours.
        groups["state"] = {
            "bytes": codec.Pieces(contents.state),
            "sizes": np.array([*map(len, contents.state)]),
        }
        _write(file, groups, axes.Axes(file, groups["parameters"]["name"]))
    shield.write(integrity.seal_of(cast(BinaryIO, shield), shield.seek(0, io.SEEK_END)))
    if shield.error is not None:
        raise shield.error


def _write(group: Any, items: dict[str, Any], labels: axes.Axes) -> None:
    datasets = {}
    for name, value in items.items():
        if isinstance(value, dict):
            _write(group.create_group(name, track_order=True), value, labels)
        else:
            datasets[name] = _dataset(group, name, value)
    labels.label(group, datasets)


def _dataset(group: Any, name: str, value: Any) -> Any:
    if isinstance(value, bulk.Bulk):
        dataset = group.create_dataset(name, value.shape, float)
        for block in bulk.blocks(value):
            dataset[block] = value[block]
        return dataset
    if isinstance(value, codec.Pieces):
        layout = {"chunks": (min(len(value), _CHUNK_BYTES),), "fletcher32": True} if len(value) else {}
        dataset = group.create_dataset(name, (len(value),), np.uint8, **layout)
        end = 0
        for piece in filter(len, value.pieces):
            dataset[end : (end := end + len(piece))] = np.frombuffer(piece, np.uint8)
        return dataset
    if f"{group.name}/{name}" in _SHORT_WORDS and value.size:
        return group.create_dataset(name, data=_fixed_width(value), chunks=True, fletcher32=True)
    if isinstance(value, str) or np.asarray(value).dtype.kind == "O":
        return group.create_dataset(name, data=value, dtype=h5py.string_dtype())
    if np.ndim(value) and value.size:
        rows = int(np.clip(_CHUNK_BYTES // value[:1].nbytes, 1, len(value)))
        return group.create_dataset(name, data=value, chunks=(rows, *value.shape[1:]), fletcher32=True)
    return group.create_dataset(name, data=value)


def _fixed_width(column: Any) -> Any:
    """A column of a few distinct words. Text of a fixed width is written many times faster."""
    codes = {word: i for i, word in enumerate(dict.fromkeys(column))}
    words = np.array([word.encode(errors="replace") for word in codes])
    encoded = words[np.fromiter(map(codes.get, column), int, len(column))]
    return encoded.view(h5py.string_dtype(length=words.itemsize))


def generation(path: Path) -> str | None:
    """Without decoding the rest. None if it cannot be read; `read` then says why."""
    try:
        with path.open("rb") as handle:
            integrity.check(handle)
            with h5py.File(handle, "r") as file:
                return file.attrs.get("generation")
    except _DAMAGE:
        return None


@afresh
def read(path: Path, with_state: bool = True) -> Contents:
    """Without its state, a run that is still going cannot be resumed or written anew."""
    with path.open("rb") as handle:
        if handle.read(len(_SIGNATURE)) != _SIGNATURE:
            raise InputError(f"{path} is not an Ensemble results file: it is not HDF5.")
        try:
            integrity.check(handle)
            with h5py.File(handle, "r") as file:
                return _contents(path, file, with_state, handle)
        except InputError:
            raise
        except _DAMAGE as error:
            if getattr(error, "errno", None) not in (None, errno.EINVAL):  # The last is a seek to a damaged address.
                raise
            raise InputError(f"{path} is damaged: {error}") from None


def _contents(path: Path, file: Any, with_state: bool, handle: BinaryIO) -> Contents:
    attributes = {name: value.item() if isinstance(value, np.generic) else value for name, value in file.attrs.items()}
    version = attributes.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than this Ensemble's {FORMAT_VERSION}. Upgrade Ensemble."
        )
    if not isinstance(version, int) or "reason" not in attributes:
        raise InputError(f"{path} is an HDF5 file, but not an Ensemble results file.")
    groups = _read(file, handle, 0, left_out=() if with_state or attributes["reason"] != "running" else ("state",))
    if missing := _REQUIRED - set(groups):
        raise ValueError(f"it has no /{min(missing)}")
    state = groups.pop("state", {"bytes": np.empty(0, np.uint8), "sizes": []})
    parts = np.split(state["bytes"], np.cumsum(state["sizes"], dtype=int))[:-1]
    groups = empty_tables(len(groups["parameters"]["name"])) | groups  # An earlier release kept fewer tables.
    return Contents(attributes, groups, [part.tobytes() for part in parts])


def _read(group: Any, handle: BinaryIO, depth: int, left_out: tuple[str, ...] = ()) -> dict[str, Any]:
    """Follows no link out of the file and loads no filter plugin, so that a file can make nothing run."""
    items: dict[str, Any] = {}
    for name in group:
        if name in left_out or not isinstance(group.get(name, getlink=True), h5py.HardLink) or depth > _MOST_DEPTH:
            continue
        item = group[name]
        if isinstance(item, h5py.Group):
            items[name] = _read(item, handle, depth + 1)
            continue
        if depth == 0:  # It names an axis.
            continue
        layout = item.id.get_create_plist()
        plugins = any(layout.get_filter(i)[0] > h5py.h5z.FILTER_FLETCHER32 for i in range(layout.get_nfilters()))
        if item.is_virtual or item.external or plugins or item.nbytes > _MOST_BYTES:
            raise ValueError(f"{item.name} is stored in a way that Ensemble never writes")
        if item.name in _BULK and item.dtype == float and item.size and (offset := item.id.get_offset()):
            items[name] = bulk.Bulk.within(handle, offset, item.shape)
        else:
            items[name] = _text(item) if h5py.check_string_dtype(item.dtype) else item[()]
    return items


def _text(item: Any) -> Any:
    """In a column of a fixed width, equal words share their memory."""
    if item.dtype.kind != "S" or item.ndim != 1:
        return item.asstr()[()]
    words, codes = np.unique(item[()], return_inverse=True)
    return np.array([word.decode() for word in words.tolist()], object)[codes]
