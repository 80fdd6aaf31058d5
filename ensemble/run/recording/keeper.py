"""The beginning and the end of an invocation's record."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ensemble.errors import KEEPS_ITS_STATE, InputError
from ensemble.run.progress import Display
from ensemble.run.recording import file_groups, overwriting
from ensemble.run.recording.recorder import DiskError, Recorder
from ensemble.run.request import Request

if TYPE_CHECKING:
    from ensemble.store.files import Writer


class Keeper:
    """Attributes:
    is_proven: The model has worked, so the file is worth keeping.
    is_broken: An error or a signal has ended the work.
    """

    def __init__(
        self, request: Request, recorder: Recorder, writer: "Writer | None", display: Display, resumed: bool
    ) -> None:
        self.is_proven = resumed
        self.is_broken = False
        self._request = request
        self._recorder = recorder
        self._writer = writer
        self._display = display
        self._resumed = resumed
        self._is_open = False

    @contextlib.contextmanager
    def keeping(self, has_result: Callable[[], bool]) -> Iterator[None]:
        """However the work within it ends, the record is saved. That of a resumed run is left alone until `open`."""
        for note in self._request.notes:
            self._display.note(note, always=True)
        if not self._resumed:
            self.open()
        try:
            yield
        except DiskError as error:
            self.is_broken = True
            self._save(has_result, error)
        except BaseException as error:
            self.is_broken = True
            if isinstance(error, InputError) and self._writer is not None and not self.is_proven:
                self._writer.undo()
            elif self._is_open:
                self._save(has_result, error)
            raise
        else:
            if self._is_open:
                self._save(has_result)

    def open(self) -> None:
        request = self._request
        writer = self._writer
        invocation = file_groups.invocation(
            request.objective, request.method, request.stop, request.timeout, request.retries
        )
        self._recorder.contents.groups["settings"] |= invocation | request.provenance
        if writer is not None:
            if not self._resumed:
                writer.set_aside()
            try:
                self._recorder.fold()
            except DiskError as error:
                if not self._resumed:
                    writer.undo()
                raise InputError(str(error.args[0]).removesuffix(KEEPS_ITS_STATE)) from None
            request.observer.recording(request.output)
        self._is_open = True

    def _save(self, has_result: Callable[[], bool], cause: BaseException | None = None) -> None:
        """`cause` is any error that has ended the run. If the disk fails, the caller still gets the result."""
        self._request.observer.saving()
        try:
            self._recorder.fold(last=True)
        except DiskError as error:
            cause = error
        if isinstance(cause, DiskError):
            self._recorder.contents.attributes["unsaved"] = True
            self._display.note(str(cause), always=True)
        if self._writer is None or self._writer.former is None:
            return
        if note := overwriting.settle(self._request, self._writer, has_result(), cause):
            self._display.note(note, always=True)
