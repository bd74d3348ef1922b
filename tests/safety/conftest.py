import pytest

import jaxrare as jr


@pytest.fixture
def read(tmp_path):
    """Loads Galileo text, or the inside of an Open-PSA file."""

    def load(text, suffix=None, **constants):
        is_xml = text.lstrip().startswith("<")
        path = tmp_path / f"tree{suffix or ('.xml' if is_xml else '.dft')}"
        path.write_text(f"<opsa-mef>{text}</opsa-mef>" if is_xml else text, encoding="utf-8")
        return jr.load(path, constants)

    return load
