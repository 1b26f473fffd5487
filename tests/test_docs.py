"""Run the examples in README.md and docs/, and follow their links.

A page's blocks run in order, in one scratch folder that has copies of `COPIED`.

    ```console     Each `$ ` line runs in bash, and must print the lines below it, if there are any.
                   A line that ends in a backslash continues. In output, `...` matches anything.
    ```python      Runs in this process. A page's blocks share their variables.
    ```pycon       The same, as a doctest.

Other blocks are not run. A comment on the line before a block changes that:

    <!-- not run: REASON -->    Skip it.
    <!-- exit: 3 -->            Its last command ends with this status, not 0.
    <!-- file: NAME -->         Save it under that name.
    <!-- output -->             It is what the last python block printed.
    <!-- needs: TOOL -->        Skip the rest of the page if that program is not installed.

The default daemon and metrics addresses are replaced by those of the test's own daemon, which has
lanes for the page about them. A block that would reach any other address, or rely on a default
one, fails without being run.
"""

import doctest
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from textwrap import dedent
from typing import NamedTuple
from urllib.parse import unquote

import pytest

from relayd.server.process.spawn import spawn_daemon
from tests.support.needs import ROOT, need_tool

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COPIED = ("examples", "deploy", "include", "proto")
BLOCK = re.compile(
    r"^(?: *<!-- *(?P<note>[^\n]*?) *-->\n+)?(?P<indent> *)```(?P<language>\w*)\n"
    r"(?P<body>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
DAEMON = re.compile(r"(?:127\.0\.0\.1|localhost):50051\b")
METRICS = re.compile(r"(?:127\.0\.0\.1|localhost):9464\b")
ELSEWHERE = re.compile(
    r"\w://(?!OURS)|unix:|[a-z\]][\w.-]*:\d{4,5}\b|\d\.\d+:\d+|(?:Client|Lane)\((?!.{0,9}OURS)"
    r"|--daemon[ =](?!OURS)|relayd serve(?!.*--(?:check|help))"
    r"|relayd (?:health|bench|lane)(?!.*--(?:daemon|help))"
)


class Block(NamedTuple):
    line: int
    note: str
    language: str
    body: str


def matches(expected, printed):
    """Equal but for the amount of white space, and for `...`."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(expected, printed, flags)


class Reader:
    """Someone who tries a page's examples in the current folder."""

    def __init__(self, get_daemon):
        self.get_daemon = get_daemon
        self.variables = {"__name__": "__main__"}
        self.printed = ""

    def follow(self, text):
        for match in BLOCK.finditer(text):
            line = text.count("\n", 0, match.start("body"))
            block = Block(line, match["note"] or "", match["language"], dedent(match["body"]))
            try:
                self.run(block)
            except Exception as error:
                error.add_note(f"in the block at line {line}")
                raise

    def run(self, block):
        kind, _, value = (part.strip() for part in block.note.partition(":"))
        if kind == "needs":
            need_tool(value)
        if kind == "not run":
            assert value, "say why the block is not run"
        elif kind == "file":
            Path(value).write_text(block.body, encoding="utf-8")
        elif kind == "output":
            assert matches(block.body, self.printed), self.printed
        elif block.language == "console":
            self.run_commands(block.body, int(value) if kind == "exit" else 0)
        elif block.language == "python":
            with redirect_stdout(io.StringIO()) as out:
                exec(compile(self.aimed(block.body), "<example>", "exec"), self.variables)
            self.printed = out.getvalue()
        elif block.language == "pycon":
            session = doctest.DocTestParser().get_doctest(self.aimed(block.body), {}, "", "", 0)
            session.globs = self.variables
            report = []
            runner = doctest.DocTestRunner(
                False, False, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            )
            assert not runner.run(session, out=report.append, clear_globs=False).failed, "".join(
                report
            )

    def run_commands(self, body, last_status):
        assert body.startswith("$ "), "a console block begins with '$ '"
        commands = COMMAND.findall(body)
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        for number, (command, expected) in enumerate(commands, 1):
            done = subprocess.run(
                ["bash", "-o", "pipefail", "-c", self.aimed(command)],
                env={**os.environ, "PATH": path},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
            )
            # Standard error holds progress, which depends on the machine, or why a command failed.
            printed = done.stdout + (done.stderr if done.returncode else "")
            status = last_status if number == len(commands) else 0
            assert done.returncode == status, f"$ {command}\n{printed}"
            if expected.strip():
                assert matches(self.readdressed(expected), printed), f"$ {command}\n{printed}"

    def aimed(self, code):
        plain = METRICS.sub("OURS", DAEMON.sub("OURS", code.replace("\\\n", " ")))
        other = ELSEWHERE.search(re.sub(r"\(\s+", "(", plain))
        assert not other, f"{other[0]!r} is not the test's daemon: name 127.0.0.1:50051 or opt out"
        return self.readdressed(code)

    def readdressed(self, text):
        text = DAEMON.sub(lambda _: self.get_daemon().address, text)
        return METRICS.sub(lambda _: self.get_daemon().metrics_url.split("/")[2], text)


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"\]\(([^)\s]+)", prose):
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if re.match(r"\w+:", link):
            continue
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            yield link


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def daemon_with_lanes():
    # Not under tmp_path, because a socket's path is limited to about a hundred bytes.
    with (
        tempfile.TemporaryDirectory() as directory,
        spawn_daemon("--lane-directory", directory) as running,
    ):
        yield running


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, request):
    daemon = "daemon_with_lanes" if page.name == "lane.md" else "daemon"
    for name in COPIED:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("build"))
    with chdir(tmp_path):
        Reader(lambda: request.getfixturevalue(daemon)).follow(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    assert list(broken_links(page)) == []


@pytest.mark.parametrize(
    "text",
    [
        "```console\n$ echo 1\n1\n$ echo \\\n  2\n3\n```",
        "- in a list:\n\n  ```console\n  $ false\n  ```",
        "<!-- exit: 3 -->\n```console\n$ true\n```",
        "```python\nx = 1\n```\n```python\nprint(x)\n```\n<!-- output -->\n```text\n2\n```",
        "```pycon\n>>> 1 + 1\n3\n```",
        "```console\n$ echo relayd health\n```",
        "```console\n$ echo 127.0.0.1:9090\n```",
        "```python\n'relayd.Client()'\n```",
    ],
)
def test_a_wrong_example_is_caught(text):
    with pytest.raises(AssertionError):
        Reader(None).follow(text)


def test_a_broken_link_is_caught(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# The `top`\n[1](#the-top) [2](a.md#end) ![3](b.png) [4](https://example.org)")
    assert list(broken_links(page)) == ["a.md#end", "b.png"]
