import pytest

from beamtree.cases.errors import InputError
from beamtree.cases.files import atomic_write


def test_a_file_appears_only_when_whole(tmp_path):
    path = tmp_path / "new" / "out.txt"
    with atomic_write(path) as file:
        file.write(b"whole")
        assert not path.exists()
    assert [entry.read_bytes() for entry in path.parent.iterdir()] == [b"whole"]


@pytest.mark.parametrize(
    ("raised", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "full"), InputError)],
)
def test_a_failed_write_leaves_the_old_file(tmp_path, raised, seen):
    (path := tmp_path / "out.txt").write_bytes(b"old")
    with pytest.raises(seen), atomic_write(path) as file:
        file.write(b"half")
        raise raised
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("name", [".", "file/below"])
def test_a_path_that_cannot_be_a_file(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"), atomic_write(tmp_path / name):
        pass
