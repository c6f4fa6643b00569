import pytest

from nlpepi import read_data


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def rows(write):
    """Read a file's content or a source, and give its rows with None for a missing value."""

    def rows(source, **options):
        data = read_data(write(source) if isinstance(source, str | bytes) else source, **options)
        table = data.table.astype({"time": str} if data.dated else {}).astype(object)
        return [tuple(row) for row in table.where(table.notna(), None).to_numpy()]

    return rows
