"""Fixtures shared by the tests and the docstring examples."""

import contextlib
import signal
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import hesimstats as hs

# A job started in the background inherits Ctrl-C as ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """Return the folder of reference data that sits beside the checkout."""
    folder = Path(__file__).resolve().parent.parent / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("needs the reference data in ../shared")
    return folder


@pytest.fixture(scope="module")
def dask():
    """Yield a client of two worker processes on loopback."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(hs=hs, np=np, pd=pd)


@pytest.fixture(autouse=True)
def _meant(request):
    """Run a test marked ``meant(topic, ...)`` under `hs.meant`."""
    topics = [topic for mark in request.node.iter_markers("meant") for topic in mark.args]
    with hs.meant(*topics) if topics else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
