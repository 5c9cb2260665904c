from collections import OrderedDict

import pytest

from tlmor_jax.runtime.programs import function, program


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty memory, and a folder that is not there yet."""
    monkeypatch.setattr(function, "_builds", OrderedDict())
    monkeypatch.setenv("TLMOR_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def compiles(monkeypatch):
    """The signatures that have been compiled, not loaded."""
    seen, compile_ = [], program._compile

    def counted(signature, *more):
        seen.append(signature)
        return compile_(signature, *more)

    monkeypatch.setattr(program, "_compile", counted)
    return seen
