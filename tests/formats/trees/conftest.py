import pytest

import jaxrare as jr


@pytest.fixture
def tree(tmp_path):
    """Compiles Galileo text."""

    def read(text, **constants):
        (tmp_path / "t.dft").write_text(text, encoding="utf-8")
        return jr.load(tmp_path / "t.dft", constants)

    return read
