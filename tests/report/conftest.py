import pytest


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of a page's words. Its figures are still built, and other tests draw them."""
    monkeypatch.setattr("ddsp_dereverb.report.plots.encode", lambda *_: b"")
