import shlex

import pytest

from hist_trigger.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a line in an empty folder, and return its status, its output and its messages."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as error:
            status = error.code
        return status, *capsys.readouterr()

    return run
