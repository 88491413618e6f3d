import shutil
import sys

import pytest
from campaign_problems import ROOT

from mfosemo_jax.cli import main


@pytest.fixture
def mfosemo(tmp_path, monkeypatch, capsys):
    """Runs a command in a directory that holds old.db, checks its exit code, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(ROOT / "tests" / "data" / "study-v1.db", "old.db")

    def mfosemo(*arguments, code=0):
        found = main([str(argument) for argument in arguments])
        output, errors = capsys.readouterr()
        assert found == code, errors
        return errors if code else output

    return mfosemo
