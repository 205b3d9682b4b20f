"""Calling the libraries that crash on damaged files in a child process, which is kept for further calls."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchrom.errors import InputError

# By process id, since a forked worker must not share its parent's child.
_children: dict[int, subprocess.Popen[bytes]] = {}
_locks: dict[int, threading.Lock] = {}


def in_child(path: Path, function: str, *arguments: Any) -> Any:
    """The result of a function of `_child`, which works on the file at `path`."""
    with _locks.setdefault(os.getpid(), threading.Lock()):
        child = _children.get(os.getpid())
        if child is None or child.poll() is not None:
            _stop()
            child = _children[os.getpid()] = _start()
        assert child.stdin and child.stdout
        try:
            pickle.dump((function, arguments), child.stdin, 5)
            child.stdin.flush()
            error, result = pickle.load(child.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                child.wait(5)
            _stop()
            raise InputError(
                f"The library that reads {path} crashed on it (exit code {child.returncode}). The file is "
                "truncated, damaged, too large for the memory, or of a kind that the library cannot read. "
                "Save it again, or in another format."
            ) from None
        except BaseException:
            _stop()  # Its answer to an interrupted call must not be taken for the next.
            raise
    if error is not None:
        raise error
    return result


def _start() -> subprocess.Popen[bytes]:
    # As a script it starts without importing torch.
    command = [sys.executable, "-P", str(Path(__file__).with_name("_child.py"))]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=variables
    )


@atexit.register
def _stop() -> None:
    if child := _children.pop(os.getpid(), None):
        with suppress(OSError), child:
            child.kill()
