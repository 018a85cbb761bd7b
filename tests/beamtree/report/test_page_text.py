import json

import pytest

from beamtree.cli import main
from tests.beamtree.figures.runs import solved

pytestmark = pytest.mark.slow


def test_no_folder_is_named_on_a_page(tmp_path):
    solved("squared", tmp_path)
    data = json.loads((tmp_path / "result.json").read_text())
    data["notes"] = [f"A checkpoint failed: {tmp_path}/my runs/checkpoint.npz: 1 / 2 is full"]
    (tmp_path / "result.json").write_text(json.dumps(data))
    for wanted in ["failed: checkpoint.npz: 1 / 2 is", "squared, weight 10"], ["case is missing"]:
        assert main(["report", str(tmp_path)]) == 0
        page = (tmp_path / "report.html").read_text("utf-8")
        assert all(text in page for text in wanted)
        assert tmp_path.name not in page
        (tmp_path / "stored-case.npz").unlink(missing_ok=True)
