import pytest

from torchgm._reading import read


@pytest.fixture
def load(tmp_path):
    """Save text or bytes as sales.csv, and read it."""

    def load(content, encoding_used="utf-8", **options):
        path = tmp_path / "sales.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding_used))
        return read(path, **options)

    return load
