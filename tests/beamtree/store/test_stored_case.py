import zipfile

import pytest

from beamtree import load_result
from tests.beamtree.figures.runs import solved


def test_a_case_is_stored_without_the_delay_of_compression(tmp_path):
    result = solved("by hand", tmp_path)
    with zipfile.ZipFile(tmp_path / "stored-case.npz") as archive:
        assert {each.compress_type for each in archive.infolist()} == {zipfile.ZIP_STORED}
    assert load_result(tmp_path).plan.dose == pytest.approx(result.plan.dose)
