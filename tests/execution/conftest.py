import pytest


@pytest.fixture(autouse=True)
def own_resume_key(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_state_path", lambda *_, **__: tmp_path / "state")
