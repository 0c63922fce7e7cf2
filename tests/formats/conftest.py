import pytest

from spn.formats.settings import Settings
from spn.loading import read


@pytest.fixture
def imported(tmp_path):
    """Gives the net in some text, and its notes as one string. The file's name tells nothing."""

    def imported(content, **options):
        path = tmp_path / "model.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        net, notes = read(path, Settings(**options))
        return net, "\n".join(notes)

    return imported
