import math

import pytest

from beamtree.models import settings


@pytest.fixture(params=["rows", "columns"])
def form(request, monkeypatch):
    """The form of ADMM that every operator then takes."""
    monkeypatch.setattr(settings, "COLUMN_FORM_COST", 0 if request.param == "rows" else math.inf)
    return request.param
