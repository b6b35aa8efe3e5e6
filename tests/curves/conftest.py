import pytest

import hesimstats as hs


@pytest.fixture(scope="session")
def values():
    """Return a function that evaluates a quantity to an array."""
    return lambda quantity, **where: hs.evaluate(quantity, **where)["value"].to_numpy()


@pytest.fixture(scope="session")
def refused():
    """Return a function that checks that a call is refused, and that the message has some facts."""

    def check(call, *facts):
        with pytest.raises(hs.InputError) as refusal:
            call()
        for fact in facts:
            assert fact in str(refusal.value)

    return check
