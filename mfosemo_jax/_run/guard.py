"""Sees to it that a run's programs end when its process does, whatever ends that."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

from mfosemo_jax._external import ending

# The shell reads a line if the run ends well, and the end of the pipe if its process is gone.
_WATCH = 'trap "" HUP INT TERM; read -r line || exec "$@"'
_GRACE_AFTER_KILL = 1.0  # whoever sends KILL wants an end now
_pipes: set[int] = set()


class Guard:
    """A waiting shell, which ends every process with the run's `mark` if the run's process ends first."""

    def __init__(self, grace: float) -> None:
        self.grace, self.mark = grace, ending.new_mark()
        self._undo = contextlib.ExitStack()

    def start(self, end_programs: Callable[[], None] | None) -> None:
        """Begin to watch.

        Args:
            end_programs: Called on TERM and HUP before this process ends, so that its end means the programs' too.
                `None` if the user's function runs in this process. That may be in compiled code for hours, where no
                handler would run, so the shell does it all, and everything that this process starts gets the mark.
        """
        handled = end_programs is not None and self._handle_signals(end_programs)
        if os.name == "posix":
            self._watch(min(self.grace, _GRACE_AFTER_KILL) if handled else self.grace)
        if end_programs is None:
            os.environ[self.mark] = "1"
            self._undo.callback(os.environ.pop, self.mark, None)

    def stop(self) -> None:
        """Stop watching, and end nothing."""
        self._undo.close()

    def _handle_signals(self, end_programs: Callable[[], None]) -> bool:
        """A signal that is ignored, as under nohup, or that has the user's own handler, stays as it is."""
        if os.name != "posix" or threading.current_thread() is not threading.main_thread():
            return False
        numbers = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) == signal.SIG_DFL]
        ours = os.getpid()

        def handle(number: int, _: Any) -> None:
            for each in numbers:  # a closing terminal sends HUP twice
                signal.signal(each, signal.SIG_IGN)
            try:
                if os.getpid() == ours:  # a forked child has this handler too
                    end_programs()
            finally:
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
                os._exit(128 + number)  # a container's first process is deaf to its own signal

        for number in numbers:
            signal.signal(number, handle)
            self._undo.callback(signal.signal, number, signal.SIG_DFL)
        return signal.SIGTERM in numbers

    def _watch(self, grace: float) -> None:
        read, write = os.pipe()
        _pipes.add(write)
        with open(read, "rb") as pipe:
            command = ["/bin/sh", "-c", _WATCH, "sh", sys.executable, "-P", ending.__file__, self.mark, str(grace)]
            quiet = subprocess.DEVNULL
            shell = subprocess.Popen(command, stdin=pipe, stdout=quiet, stderr=quiet, start_new_session=True)
        self._undo.callback(_dismiss, shell, write)


def _dismiss(shell: "subprocess.Popen[bytes]", pipe: int) -> None:
    if pipe in _pipes:
        _pipes.remove(pipe)
        with contextlib.suppress(OSError):  # somebody has killed it
            os.write(pipe, b"\n")
        os.close(pipe)
        shell.wait()


def _close_in_child() -> None:
    """A forked child would hold the pipe open when its parent is gone."""
    while _pipes:
        os.close(_pipes.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
