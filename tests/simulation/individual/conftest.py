from contextlib import contextmanager

import pytest

from hesimstats.simulation.individual import engine


@contextmanager
def _only(name):
    def forbidden(block):
        raise AssertionError("this model should run in the fused kernel")

    with pytest.MonkeyPatch.context() as patch:
        if name == "general":
            patch.setattr(engine.Fused, "states", lambda self, block: None)
        else:
            patch.setattr(engine, "walk_generally", forbidden)
        yield name


@pytest.fixture(scope="session")
def only():
    """Return a context manager in which models run on the named path alone."""
    return _only


@pytest.fixture(params=["fused", "general"])
def either_path(request):
    with _only(request.param):
        yield request.param
