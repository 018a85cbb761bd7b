import pytest


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """Compile or load the kernels once, so that no test's time limit pays for it."""
    from beamtree.models.bounders import load_kernels

    load_kernels()
