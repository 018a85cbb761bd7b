import pytest


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """Compile or load the kernels once, so that no test's time limit pays for it."""
    from beamtree.models.kernels import load_kernels
    from beamtree.models.numeric.jit import Need

    load_kernels(set(Need))
