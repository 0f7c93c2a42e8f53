"""Start the process that hosts this machine's workers. Importing this module costs almost nothing."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Ctrl-C reaches the whole process group, but it is the client that stops the workers.
_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "from stdist._schedule.host import serve_client; serve_client()"
)

_waiting: list["subprocess.Popen[bytes]"] = []


def launch_host() -> "subprocess.Popen[bytes]":
    """A fresh interpreter, which never imports the user's script and takes orders on standard input."""
    if _waiting:
        return _waiting.pop()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    return subprocess.Popen([sys.executable, "-P", "-c", _PROGRAM], stdin=subprocess.PIPE, env=environment)


def drop_head_start() -> None:
    """Stop a host that turned out not to be needed."""
    while _waiting:
        with _waiting.pop() as host:
            host.kill()


@contextmanager
def head_start() -> Iterator[None]:
    """Launch the host now, so that it imports its libraries while this process imports its own."""
    _waiting.append(launch_host())
    try:
        yield
    finally:
        drop_head_start()
