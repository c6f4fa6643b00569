import pytest


@pytest.fixture(scope="session")
def curve():
    """One curve of a fit, indexed by time."""
    return lambda fit, name: fit.curves[fit.curves["name"] == name].set_index("time")
