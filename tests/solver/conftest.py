import pytest

pytest.register_assert_rewrite("tests.solver.checks")


@pytest.fixture(params=["ascent", "lp"])
def bounding(request):
    return request.param
