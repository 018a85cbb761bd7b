"""The manual is true: its samples and guides run as typed, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import beamtree
from beamtree.cli import main
from scripts import reference
from tests.cases.patients import made_up

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\s*\n)?^(?P<indent> *)```python\b.*\n(?P<code>(?:.*\n)*?) *```", re.M
)
SAVED = re.compile(r"as `([\w.]+)`:\n\n(?:<!--.*\n)?```\w+\n((?:.*\n)*?)```")
# A command, and the output that is shown before the next command or heading.
COMMAND = re.compile(
    r"```sh\nbeamtree ((?:.*\\\n)*.*)\n```\n(?:(?:[^`#\n].*\n|\n)*```text\n((?:.*\n)*?)```)?"
)


def program(text):
    """A page's samples, each on its own lines, so that a traceback points into the page."""
    lines = []
    for block in BLOCK.finditer(text):
        if not block["skip"]:
            lines += [""] * (text.count("\n", 0, block.start("code")) - len(lines))
            lines += [line.removeprefix(block["indent"]) for line in block["code"].splitlines()]
    return "\n".join(lines)


PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PROGRAMS = {page.relative_to(ROOT).as_posix(): program(page.read_text("utf-8")) for page in PAGES}


def test_samples_are_found_unless_marked():
    page = "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n```sh\nc\n```\n"
    page += "  ```python\n  d\n  ```\n"
    assert program(page).split("\n") == ["", "a", *[""] * 9, "d"]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, code in PROGRAMS.items() if code])
def test_the_samples_of_a_page_run(page, tmp_path):
    script, folder = tmp_path / "samples.py", tmp_path / "empty"
    script.write_text(PROGRAMS[page], "utf-8")
    folder.mkdir()
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Saves a guide's files in an empty folder, and gives each command's output with the page's."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def steps(page, without=()):
        text = (ROOT / "docs" / page).read_text("utf-8")
        for name, content in SAVED.findall(text):
            Path(name).write_text(content, "utf-8")
        commands = COMMAND.findall(text)
        assert len(commands) == text.count("```sh")
        for command, shown in commands:
            words = shlex.split(command.replace("\\\n", ""))
            if words[0] not in without:
                code = main(words)
                output = capsys.readouterr()
                assert code == ("Counterexample" in shown), (command, output.err)
                yield words[0], shown, output.out

    return steps


def words_of(text):
    """Counts and times vary with the machine, and the words do not."""
    return set(re.findall("[A-Za-z_]{4,}", text))


def objectives_in(text):
    return [float(each) for each in re.findall(r"(?:objective|optimum,) +(\d+\.\d+)", text)]


@pytest.mark.slow
def test_the_research_guide_works_as_typed(follow):
    for command, shown, output in follow("tutorial.md"):
        assert words_of(shown) <= words_of(output)
        if shown and command in ("solve", "root-gap"):
            assert objectives_in(shown) == pytest.approx(objectives_in(output), rel=1e-4)
    assert [each.solved for each in beamtree.load_study("study").summaries] == [8, 8]


@pytest.mark.slow
def test_the_planning_guide_works_as_typed_from_an_instance(follow):
    exec(PROGRAMS["docs/planning.md"], {})
    for _, shown, output in follow("planning.md", without=["dose"]):
        assert words_of(shown) <= words_of(output)
        if shown:  # another processor may exempt other voxels
            assert objectives_in(shown) == pytest.approx(objectives_in(output), rel=0.02)
    assert Path("best/report.html").is_file()


@pytest.mark.slow
def test_the_planning_guide_works_as_typed_from_dicom(follow):
    pytest.importorskip("pyRadPlan")
    names = {"Skin": "Body", "PTV 60": "PTV", "Cord": "Rectum", "Wall": "Bladder"}
    outlines = {names[name]: outline for name, outline in made_up.OUTLINES.items()}
    made_up.dicom(Path("dicom-folder"), outlines=outlines)
    outputs = {command: output for command, _, output in follow("planning.md")}
    assert "it meets 6 of 6 limits" in outputs["solve"]
    assert Path("dose.dcm").is_file()


def test_the_reference_is_current():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run python -m scripts.reference"


def test_the_reference_has_each_public_name_with_its_docstring():
    page = reference.page()
    for name in beamtree.__all__:
        assert re.search(f"^### (class )?{name}$", page, re.M)
    assert beamtree.solve.__doc__.splitlines()[0] in page
    assert "| `beams: tuple[int, ...]` | numbered from 1 |" in page


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\|.*", (ROOT / "README.md").read_text("utf-8"), re.M)
    for page in ROOT.glob("docs/*.md"):
        assert any(f"(docs/{page.name})" in line for line in listed), page.name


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
