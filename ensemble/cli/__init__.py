"""The `ensemble` command. Slow imports wait until a command needs them."""

import sys

from ensemble.cli import supervisor
from ensemble.errors import Interrupted


def main() -> None:
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        if sys.argv[1:2] in (["run"], ["fit"], ["check"], ["profile"], ["sample"]) and "--help" not in sys.argv:
            supervisor.supervise()
        from ensemble.cli.app import app

        app(prog_name="ensemble")
    except Interrupted as interruption:
        sys.exit(interruption.status)
    finally:
        supervisor.tell(done=True, saving=True)
