import pytest

from dbnkit.data import read


@pytest.fixture
def read_text(tmp_path):
    """Reads text or bytes as a file."""

    def read_text(content, name="flight.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return read_text
