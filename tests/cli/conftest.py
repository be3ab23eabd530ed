import shlex
import shutil

import pytest
from typer.testing import CliRunner

from fiscids_sysid.cli import app


@pytest.fixture
def fiscids(root, tmp_path, monkeypatch):
    """Run a command line in a scratch folder that holds the simulated records, and check its exit status."""
    monkeypatch.chdir(tmp_path)
    for path in (root / "datasets").glob("*.csv"):
        shutil.copy(path, tmp_path)

    def run(line, status=0, stdin=None):
        result = CliRunner().invoke(app, shlex.split(line), input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
