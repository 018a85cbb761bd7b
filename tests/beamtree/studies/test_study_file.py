import pytest

from beamtree import InputError
from beamtree.studies.study_file import read_study
from tests.beamtree.studies.files import PLAN, study_of, write_plan, write_study


def keys(path):
    return [job.entry.key for job in read_study(path)[1]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_typed_gives_the_clean_file_s_runs(tmp_path, encoding):
    clean = (
        'neighbor = ["none", [3, 1]]\neliminate = 2\nbranching = "pseudo-cost"\ntime_limit = 120'
    )
    typed = (
        '# für Jörg\r\ncase = ".\\tiny.toml"\r\nneighbor = [" None", "3, 1"]\r\n'
        'eliminate = "2 %"\r\nbranching = " Pseudo_Cost "\r\ntime_limit = "2 min"\r\n'
    )
    (tmp_path / "typed.toml").write_bytes(typed.encode(encoding))
    assert keys(write_study(tmp_path, clean)) == keys(tmp_path / "typed.toml")


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("neighbor = [3, 1]", 1),
        ('neighbor = ["none", [3, 1], [2, 1]]\nneighbor_mode = ["rows", "prune"]', 5),
        ('heuristics = ["none", "swap", ["rounding", "swap"]]\nseed = [0, 1]', 6),
        ("max_beams = [2, 3]\n[[grid]]\n[[grid]]\nmax_beams = [3, 4]", 3),
    ],
)
def test_a_grid_has_each_distinct_run_once(tmp_path, text, count):
    assert len(keys(write_study(tmp_path, text))) == count


def test_a_study_overrides_the_plan_file(tmp_path):
    write_plan(tmp_path).write_text(f"neighbor = [2, 1]\neliminate = 1\n{PLAN}")
    [job] = read_study(write_study(tmp_path, 'neighbor = "none"'))[1]
    assert (job.request.problem.neighbor, job.request.problem.eliminate) == (None, 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("format = 2", "newer"),
        ("nieghbor = [3, 1]", "did you mean 'neighbor'"),
        ("seed = []", "no values"),
        ("max_beams = [3, 0]", "at least 1"),
        ("neighbor = [2, 3, 4]", "two numbers"),
        ('branching = ["strong", "strnog"]', "did you mean 'strong'"),
        ("time_limit = [5, -1]", "above 0"),
        ("forbid = [1, 13]", "beam 13"),
        ('plugin_files = ["none", "absent.py"]', "absent.py: no such file"),
        ('[[grid]]\n[[grid]]\ncase = "absent.toml"', "absent.toml: no such file"),
        ('[[grid]]\n[[grid]]\ncase = { name = "tiny", seed = 1 }', "two cases are called"),
        (f"seed = {list(range(400))}\ntop = {list(range(1, 400))}", "too many runs"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_anywhere_is_refused_before_the_first_run(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"study\.toml: .*{cause}"):
        study_of(tmp_path, text)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("line", ['name = "{}"\ncase = "phantom"', 'case = [{{ name = "{}" }}]'])
@pytest.mark.parametrize("name, encoding", [("Печень", "cp1251"), ("Wątroba", "cp1250")])
def test_a_name_in_a_legacy_encoding_is_refused_not_garbled(tmp_path, line, name, encoding):
    path = tmp_path / "study.toml"
    path.write_bytes(line.format(name).encode(encoding))
    with pytest.raises(InputError, match="save the file as UTF-8"):
        read_study(path)
    path.write_bytes(line.format(name).encode("utf-16"))
    title, (job,) = read_study(path)
    assert name in (title, job.request.case_name)
