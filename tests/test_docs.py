"""Each page's Python samples run, top to bottom, in an empty folder."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\s*\n)?^(?P<indent> *)```python\b.*\n(?P<code>(?:.*\n)*?) *```", re.M
)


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
