import pytest

from megjax.study import pooling
from tests.study import stand_in


@pytest.fixture
def calls(monkeypatch):
    """The stand-in takes the tracker's place. These are the recordings and options that it gets."""
    stand_in.install(monkeypatch.setattr)
    monkeypatch.setattr(pooling, "N_DRAWS", 100)
    return stand_in.CALLS
