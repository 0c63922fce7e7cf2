import itertools

import pytest


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Writes a header and rows as CSV, or text as it is, and gives the path."""
    folder, numbers = tmp_path_factory.mktemp("tables"), itertools.count()

    def save(header, rows=(), suffix="csv"):
        path = folder / f"{next(numbers)}.{suffix}"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
        return path

    return save
