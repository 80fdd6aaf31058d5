"""What becomes of a file that a run has overwritten. It goes only for a run that has a result, and has not broken."""

from typing import TYPE_CHECKING

from ensemble.errors import InputError
from ensemble.run.recording.recorder import DiskError
from ensemble.run.request import Request

if TYPE_CHECKING:
    from ensemble.store.files import Writer


def settle(request: Request, writer: "Writer", has_result: bool, cause: BaseException | None) -> str:
    """At the run's end, by any error that was its `cause`. Returns what the user should be told."""
    output = request.output
    if not has_result:
        writer.undo()
        request.output = None
        request.observer.recording(None)
        return f"This run has no result, so {output} is left as it was."
    if isinstance(cause, DiskError | InputError):
        request.output = output.with_name(writer.step_aside().name)
        request.observer.recording(request.output)
        return f"{output} is left as it was. This run is in {request.output}."
    if isinstance(cause, Exception):  # A script may well resume it under this name.
        return f"Until this run has been resumed, the earlier one is kept as {writer.former}."
    writer.drop_former()
    return ""
