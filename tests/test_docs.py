"""Each page's Python samples run, top to bottom, in an empty folder."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from beamtree.cli import main

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\s*\n)?^(?P<indent> *)```python\b.*\n(?P<code>(?:.*\n)*?) *```", re.M
)
SAVED = re.compile(r"as `([\w.]+)`:\n\n(?:<!--.*\n)?```\w+\n((?:.*\n)*?)```")
COMMAND = re.compile(r"```sh\nbeamtree (.*)\n```\n(?:\n```text\n((?:.*\n)*?)```)?")


def program(text):
    """A page's samples, each on its own lines, so that a traceback points into the page."""
    lines = []
    for block in BLOCK.finditer(text):
        if not block["skip"]:
            lines += [""] * (text.count("\n", 0, block.start("code")) - len(lines))
            lines += [line.removeprefix(block["indent"]) for line in block["code"].splitlines()]
    return "\n".join(lines)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PROGRAMS = {page.relative_to(ROOT).as_posix(): program(page.read_text("utf-8")) for page in PAGES}


def test_samples_are_found_unless_marked():
    page = "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n```sh\nc\n```\n"
    page += "  ```python\n  d\n  ```\n"
    assert program(page).split("\n") == ["", "a", *[""] * 9, "d"]


@pytest.mark.parametrize("page", [page for page, code in PROGRAMS.items() if code])
def test_the_samples_of_a_page_run(page, tmp_path):
    script, folder = tmp_path / "samples.py", tmp_path / "empty"
    script.write_text(PROGRAMS[page], "utf-8")
    folder.mkdir()
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_tutorial_s_commands_work_as_typed(tmp_path, monkeypatch, capsys):
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    for name, content in SAVED.findall(text):
        (tmp_path / name).write_text(content, "utf-8")
    monkeypatch.chdir(tmp_path)
    exec(PROGRAMS["docs/tutorial.md"], {})
    monkeypatch.setenv("COLUMNS", "80")
    steps = COMMAND.findall(text)
    assert len(steps) >= 5
    for command, shown in steps:
        code = main(shlex.split(command))
        output = capsys.readouterr().out
        assert code == ("Counterexample" in shown)
        # Counts and times vary with the machine. The words do not, nor do exact bounds.
        assert set(re.findall("[A-Za-z_]{4,}", shown)) <= set(re.findall("[A-Za-z_]{4,}", output))
        if command.startswith("root-gap"):
            bounds = [list(map(float, re.findall(r"\d\.\d{7}", each))) for each in (shown, output)]
            assert bounds[0] == pytest.approx(bounds[1], rel=1e-2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
