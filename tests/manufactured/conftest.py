import pytest


@pytest.fixture(autouse=True)
def long_formulas(monkeypatch):
    """SymPy's sources are longer than anything that a user would type."""
    monkeypatch.setattr("spde_core.limits.EXPRESSION_CHARACTERS", 10**5)
