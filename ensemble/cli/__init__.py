"""The `ensemble` command. Slow imports wait until a command needs them."""

import sys

from ensemble.cli import supervisor
from ensemble.errors import Interrupted
from ensemble.host import processes, streams

_RUN_THE_MODEL = "run", "fit", "check", "profile", "sample", "sweep", "sensitivity", "forecast"


def main() -> None:
    processes.keep_freed_memory()
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    if sys.stderr is sys.__stderr__:
        sys.stderr = streams.forgiving(sys.stderr)
    try:
        if sys.argv[1:2] in ([name] for name in _RUN_THE_MODEL) and "--help" not in sys.argv:
            supervisor.supervise()
        from ensemble.cli.app import app

        app(prog_name="ensemble")
    except Interrupted as interruption:
        raise SystemExit(interruption.status) from None
    except SystemExit as end:  # The command sees to its own ranks, so it passes by what `sys.exit` does for a script.
        raise SystemExit(end.code) from None
    finally:
        supervisor.tell(done=True, saving=True)
