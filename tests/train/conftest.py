import pytest

import mcg.train._curves


@pytest.fixture(autouse=True)
def plots_only_where_tested(request, monkeypatch):
    """Drawing takes longer than most of these runs. A test that looks asks for `plots`."""
    if "plots" not in request.fixturenames:
        monkeypatch.setattr(mcg.train._curves, "_plot", lambda *_: None)


@pytest.fixture
def plots():
    pass
