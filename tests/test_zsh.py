"""zsh, the default shell on macOS, reads the commands in the docs, the help and the messages as they are meant.

It rejects an unquoted `key=[a,b]`, and at its prompt takes `# a comment` for further arguments.
"""

import ast
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.test_docs import PAGES, ROOT

pytestmark = pytest.mark.skipif(shutil.which("zsh") is None, reason="zsh is not installed")

# A setting such as problem.radius=0.1, in quotes or not, without the punctuation of the sentence around it.
KEY = r"[+~]?(?:problem|data|solver|trainer|logger|loss|cost|payoff|reference|copula|marginals?)\.[\w.]+="
SETTING = re.compile(rf"""(['"]){KEY}.*?\1|(?<![\w'".]){KEY}[^\s`]*[^\s`.,;:)]""")
# An array's words are expanded as a command's would be, and nothing is run.
READ_WORDS = (
    """for line in "$@"; do (eval "words=($line)" && print -rn -- ${(pj:\\t:)words}) 2>&1; print -n '\\0'; done"""
)


def misread(commands, folder):
    """Those commands whose words in zsh are not the ones that they show."""
    commands = sorted(set(commands))
    typed = [command.replace(" #", r" \#") for command in commands]
    done = subprocess.run(["zsh", "-fc", READ_WORDS, "zsh", *typed], cwd=folder, capture_output=True, text=True)
    read = done.stdout.split("\0")[:-1]
    return [command for command, words in zip(commands, read, strict=True) if words != meant(command)]


def meant(command):
    try:
        return "\t".join(shlex.split(command, comments=True))
    except ValueError:
        return None


def settings_in(text):
    return [found[0] for found in SETTING.finditer(text)]


def documented(page):
    text = page.read_text(encoding="utf-8")
    for block in re.findall(r"^```(?:sh|console)\n(.*?)^```", text, re.S | re.M):
        for line in block.replace("\\\n", " ").splitlines():
            yield from line.split(" && ")
    prose = re.sub(r"^```.*?^```", "", text, flags=re.S | re.M)
    for span in re.findall(r"`([^`]+)`", prose.replace("\n", " ")):
        yield from [span] if span.startswith(("rrisk ", "python -m ")) else settings_in(span)


def messages(file):
    """The strings in a source file, apart from docstrings, with X for each field."""
    nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
    skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            skipped.update(node.values)
            yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in skipped:
            yield node.value


def test_the_check_finds_what_zsh_rejects(tmp_path):
    bad = ["rrisk a=[1,2]", "rrisk a={b,c}", "rrisk list # all", "rrisk x=tag(log)", "rrisk ~marginals.A"]
    assert misread([*bad, "rrisk 'a=[1,2]' \"b='c d'\""], tmp_path) == sorted(bad)
    assert settings_in("Give data.columns=[A], or 'data.where={a: b}'.") == ["data.columns=[A]", "'data.where={a: b}'"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_documented_commands(page, tmp_path):
    assert misread(documented(page), tmp_path) == []


def test_settings_in_messages(tmp_path):
    texts = [text for file in (ROOT / "rrisk").rglob("*.py") for text in messages(file) if " " in text]
    settings = [setting for text in texts for setting in settings_in(text)]
    assert len(settings) > 50 and misread(settings, tmp_path) == []


def test_the_help_and_a_printed_command_work_when_pasted(cli, no_report, tmp_path):
    example = cli("--help").stdout.partition("example:")[2].strip()
    Path("my losses (1).csv").write_text("A,B\n1.5,2\n3,7\n5,1\n")
    hint = cli("my losses (1).csv", ok=False).stderr.partition("Write ")[2].rpartition(", or")[0]
    printed = cli("-m", *shlex.split(hint), "problem.level=0.5", "output=Q1 [new]").stdout
    compare = printed.rpartition("with: ")[2].strip()
    assert misread([example, hint, compare], tmp_path) == []
    assert "Page:" in cli(*shlex.split(compare)[1:]).stdout
