"""Gets each result of a run into its study, or failing that keeps it for later."""

import threading
import time
from pathlib import Path

from mfosemo_jax._study import spool
from mfosemo_jax._study.log import TrialLog
from mfosemo_jax._trials import wording
from mfosemo_jax._trials.trial import Trial

_RETRY_SECONDS = (0.05, 0.25, 1.0)


class Recorder:
    """The results of one run that its study does not hold yet."""

    def __init__(self, log: TrialLog, runner: str) -> None:
        self._log, self._runner = log, runner
        self._unsaved: dict[int, tuple[Trial, Path | None]] = {}
        self._saved: set[int] = set()
        self._lock = threading.Lock()

    def keep(self, told: Trial) -> None:
        """Put a result in a file of its own. Any thread may call this, and it waits for no lock on the study."""
        study = self._log.store.path
        with self._lock:
            if told.id not in self._saved and told.id not in self._unsaved:
                self._unsaved[told.id] = (told, None if study is None else spool.keep(study, self._runner, told))

    def save(self, told: Trial, *, retry: bool = True) -> Trial:
        """Write a result to the study, and return the trial that holds it."""
        self.keep(told)
        for pause in (*_RETRY_SECONDS, None) if retry else (None,):
            try:
                recorded = self._log.record(told)
                break
            except OSError as error:
                if pause is None or isinstance(error, TimeoutError):
                    raise
                time.sleep(pause)
        with self._lock:
            self._saved.add(told.id)
            _, path = self._unsaved.pop(told.id, (told, None))
        if path is not None:
            spool.discard(path)
        return recorded

    def unsaved(self) -> list[Trial]:
        """The results that the study lacks."""
        with self._lock:
            return [told for told, _ in self._unsaved.values()]

    def notes(self) -> list[str]:
        """A line for each result that the study lacks: its values, and where they are."""
        with self._lock:
            unsaved = list(self._unsaved.values())
        lines = []
        for told, path in unsaved:
            failure = f" ({wording.headline(told.message)})" if told.message else ""
            lines.append(
                f"Trial {told.id} gave {told.y.tolist()}{failure}, which is not in the study yet. "
                + (
                    f"It is kept in {path}, and the study takes it in when it is next opened."
                    if path
                    else "No other file could be written either: tell the study these values before you run again."
                )
            )
        return lines
