import pytest

from tests.conftest import use_backend


@pytest.fixture(params=["torch", "interpreted"])
def few_loops(request, monkeypatch):
    """Both twins, with the generated loops run as plain Python, since each shape of network would
    take seconds to compile. The slow tests compile some."""
    return use_backend(request.param, monkeypatch)
