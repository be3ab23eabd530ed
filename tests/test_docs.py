"""Every example in the README and the manual runs as written, and every link between them leads somewhere.

A page's ```python blocks and the `$ fiscids` lines of its ```console blocks run in order, in one namespace, in a
scratch folder with a copy of datasets/. A command must succeed, unless the page shows it printing an error.
"""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig
import textwrap
from pathlib import Path
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

from fiscids_sysid.cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LINKED = [*PAGES, *sorted(ROOT.glob("datasets/*.md")), *sorted(ROOT.glob("studies/**/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


def examples(text):
    """Yield the language, the first line's number and the text of each example."""
    for block in FENCE.finditer(text):
        line, body = text.count("\n", 0, block.start()) + 2, textwrap.dedent(block[3])
        if block[2] == "python":
            yield "python", line, body
        elif block[2] == "console":
            for session in re.split(r"^\$ ", body.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
                if session.split()[:1] == ["fiscids"]:
                    yield "console", line, session


def run_command(command):
    """Return the exit status and the output. Only a line that needs a shell pays for a new process."""
    if any(set(word) <= set("|&;<>") for word in shlex.shlex(command, punctuation_chars=True)):
        path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
        shell = ["bash", "-o", "pipefail", "-c", command]
        done = subprocess.run(shell, capture_output=True, text=True, env=os.environ | {"PATH": path}, check=False)
        return done.returncode, done.stdout + done.stderr
    result = CliRunner().invoke(app, shlex.split(command, comments=True)[1:], catch_exceptions=False)
    return result.exit_code, result.output


def run_examples(text, source):
    namespace = {"__name__": "example"}
    for language, line, body in examples(text):
        if language == "python":
            exec(compile("\n" * (line - 1) + body, source, "exec"), namespace)
        else:
            command, _, shown = body.partition("\n")
            status, output = run_command(command)
            expected = 2 if re.search(r"^error:", shown, re.MULTILINE) else 0
            assert status == expected, f"{source}:{line}: {command}\n{output[-2000:]}"


def anchors(page):
    headings = re.findall(r"^#+ +(.*)$", FENCE.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text("utf-8")))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose):
        file, _, anchor = unquote(link).partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page.read_text("utf-8")))], ids=name)
def test_the_examples_run_as_written(page, scratch):
    run_examples(page.read_text("utf-8"), str(page))


@pytest.mark.parametrize("page", LINKED, ids=name)
def test_relative_links_lead_to_files_and_headings(page):
    assert broken_links(page) == []


def test_a_failing_example_and_a_broken_link_are_caught(scratch):
    with pytest.raises(ZeroDivisionError):
        run_examples("```python\nx = 0\n```\n- item\n  ```python\n  1 / x\n  ```\n", "page")
    with pytest.raises(AssertionError, match="page:2"):
        run_examples("```console\n$ fiscids fit \\\n  --no-such-flag\n```\n", "page")
    page = scratch / "page.md"
    page.write_text("# A `b`, c\n[1](#a-b-c) [2](#d) [3](datasets) [4](gone.md) [5](https://example.org) `[6](x)`")
    assert broken_links(page) == ["#d", "gone.md"]
