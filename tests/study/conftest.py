import pytest

from jaxcara.tables import size


@pytest.fixture
def unchecked_size(monkeypatch):
    """Accept the formula's size, so that a test of reading compiles no trial."""
    monkeypatch.setattr(size, "simulated_power", lambda *_: 0.8)
