"""Ends programs, with everything that they started: first by TERM, and after a grace period by KILL.

A *mark* is the name of an environment variable. Programs inherit it, so it finds them when they have left their
parent and their session. This file is also the script that ends a killed run's programs, so it imports only psutil.
"""

import contextlib
import os
import sys
import time
import uuid
from collections.abc import Callable, Collection

import psutil

GRACE = 5.0
_POLL_SECONDS = 0.02
_ROUNDS = 100  # a program may start another as it is killed, and one that waits for a disk cannot be killed


def new_mark() -> str:
    """A mark that no process has."""
    return f"MFOSEMO_{uuid.uuid4().hex[:16].upper()}"


def end(marks: Collection[str], grace: float, sessions: Collection[int] = (), spare: Collection[int] = ()) -> None:
    """End the processes that have a mark or are in one of the sessions, and return when they are gone.

    What they start during the grace period gets no TERM, since that is how a wrapper cancels its job.
    """
    family = _Family(marks, sessions, spare)
    members: list[psutil.Process] = []
    try:
        # They are stopped first. A shell that started a program between our look and our TERM would wait for it.
        for _ in range(_ROUNDS if marks else 0):
            if not (new := [process for process in family.find() if process not in members]):
                break
            members += new
            _send(psutil.Process.suspend, new)
        _send(psutil.Process.terminate, members)
        _send(psutil.Process.resume, members)
        deadline = time.monotonic() + grace
        while members and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            members = list(filter(is_alive, members)) or family.find()
    finally:  # a second Ctrl-C cuts the grace period short
        for _ in range(_ROUNDS if members else 0):
            if not (members := family.find()):
                break
            _send(psutil.Process.kill, members)
            time.sleep(_POLL_SECONDS)


def _send(signal: Callable[[psutil.Process], None], processes: list[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            signal(process)


def is_alive(process: psutil.Process) -> bool:
    """Whether a process can still do anything."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


class _Family:
    """The marked processes, those in their sessions, and their descendants. A member stays one when its parent ends."""

    def __init__(self, marks: Collection[str], sessions: Collection[int], spare: Collection[int]) -> None:
        self._marks, self._sessions, self._spare = set(marks), set(sessions), {os.getpid(), *spare}
        self._known: set[psutil.Process] = set()

    def find(self) -> list[psutil.Process]:
        parents, sessions = {}, {}
        for pid in psutil.pids():
            with contextlib.suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                parents[process], sessions[process] = process.ppid(), os.getsid(pid) if hasattr(os, "getsid") else None
                if not self._marks.isdisjoint(process.environ()):
                    self._known.add(process)
        while True:
            pids = {process.pid for process in self._known if process in parents}
            self._sessions |= pids  # a session has the number of the process that began it
            more = {each for each in parents if parents[each] in pids or sessions[each] in self._sessions}
            if more <= self._known:
                return [process for process in self._known if self._must_end(process)]
            self._known |= more

    def _must_end(self, process: psutil.Process) -> bool:
        """Python's resource tracker ignores TERM, and ends by itself once it has tidied up after the others."""
        with contextlib.suppress(psutil.Error):
            if any("resource_tracker import main" in word for word in process.cmdline()):
                return False
        return process.pid not in self._spare and is_alive(process)


if __name__ == "__main__":
    end([sys.argv[1]], float(sys.argv[2]))
