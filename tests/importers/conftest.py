import pytest

import jaxkf


@pytest.fixture
def read(tmp_path):
    """`read_model` on this text."""

    def from_text(text, **options):
        (tmp_path / "model.txt").write_text(text)
        return jaxkf.read_model(tmp_path / "model.txt", **options)

    return from_text
