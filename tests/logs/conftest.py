import pytest


@pytest.fixture
def write(tmp_path):
    """Saves text, with its line ends as given, or bytes, and returns the path."""

    def save(content, encoding="utf-8", name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return save
