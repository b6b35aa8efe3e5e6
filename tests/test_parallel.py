import _thread
import io
import multiprocessing
import os
import sys
import threading
import time
from collections import deque
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from unittest.mock import Mock

import pytest

import hesimstats as hs
from hesimstats import _parallel
from hesimstats._parallel import map_tasks

# The work is defined inside each test, as in a notebook: no worker could import it.


def process_pool():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def processes():
    with process_pool() as pool:
        yield pool


@pytest.fixture(scope="module")
def own_threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(params=[1, 3, "own_threads", "processes", "dask"])
def workers(request):
    if isinstance(request.param, int):
        return {"threads": request.param}
    return {"executor": request.getfixturevalue(request.param)}


def test_results_come_in_task_order(workers):
    def work(scale, task):
        time.sleep(0.02 * (task % 7 == 0))
        return scale(task)

    results = map_tasks(work, lambda x: 3 * x, range(30), **workers)
    assert list(results) == list(range(0, 90, 3))
    assert list(map_tasks(work, None, [], **workers)) == []


@pytest.mark.parametrize("own_class", [False, True])
def test_the_first_error_in_task_order_is_raised(workers, own_class):
    class NotebookError(Exception):
        pass

    def work(kind, task):
        time.sleep(0.05 * (task == 2))
        if task >= 2:
            raise kind(f"draw {task} is bad")

    kind = NotebookError if own_class else hs.InputError
    with pytest.raises(kind) as raised:
        list(map_tasks(work, kind, range(20), **workers))
    assert type(raised.value) is kind
    assert str(raised.value) == "draw 2 is bad"


def test_ctrl_c_stops_the_job_and_the_next_one_runs(workers):
    seen = []

    def run():
        for result in map_tasks(lambda _, task: time.sleep(0.01), None, range(5000), **workers):
            seen.append(result)
            if len(seen) == 3:
                threading.Timer(0.02, _thread.interrupt_main).start()

    with pytest.raises(KeyboardInterrupt):
        run()
    assert len(seen) < 1000
    assert list(map_tasks(pow, 2, range(4), **workers)) == [1, 2, 4, 8]


@pytest.mark.parametrize("name", ["processes", "dask"])
def test_each_worker_rebuilds_the_shared_part_once(request, name, tmp_path):
    def arrive():
        with open(tmp_path / str(os.getpid()), "a") as log:
            log.write("x")

    class Model:
        def __reduce__(self):
            return arrive, ()

    executor = request.getfixturevalue(name)
    used = set(map_tasks(lambda *_: os.getpid(), Model(), range(40), executor=executor))
    assert os.getpid() not in used
    assert {int(log.name): log.read_text() for log in tmp_path.iterdir()} == dict.fromkeys(
        used, "x"
    )


def dying_once(marker):
    parent = os.getpid()

    def work(base, task):
        if task == 9 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return base + task

    return work


def test_dask_outlives_a_killed_worker(dask, tmp_path):
    results = map_tasks(dying_once(tmp_path / "died"), 100, range(30), executor=dask)
    assert list(results) == list(range(100, 130))
    assert (tmp_path / "died").exists()


def test_a_broken_process_pool_is_finished_here(tmp_path):
    with process_pool() as pool, pytest.warns(hs.HesimstatsWarning, match="lost a worker"):
        results = list(map_tasks(dying_once(tmp_path / "died"), 100, range(30), executor=pool))
    assert results == list(range(100, 130))


def test_workers_that_share_no_disk_are_sent_the_job():
    class Distant(Executor):
        def submit(self, function, key, source, task):
            future = Future()
            reachable = source + ".absent" if isinstance(source, str) else source
            future.set_result(function(key, reachable, task))
            return future

    assert list(map_tasks(pow, 2, range(20), executor=Distant())) == [2**k for k in range(20)]


def test_work_that_cannot_travel_is_refused(processes):
    with pytest.raises(hs.InputError, match="threads="):
        list(map_tasks(pow, threading.Lock(), [1], executor=processes))


def test_few_tasks_run_ahead_of_the_caller():
    begun = []
    results = map_tasks(list.append, begun, range(1000), threads=2)
    next(results)
    time.sleep(0.05)
    assert len(begun) <= 8


@pytest.mark.parametrize(("threads", "count"), [(1, 5), (4, 1)])
def test_one_thread_or_one_task_needs_no_pool(threads, count):
    used = map_tasks(lambda *_: threading.get_ident(), None, range(count), threads=threads)
    assert set(used) == {threading.get_ident()}


@pytest.mark.parametrize(
    "bad",
    [{"threads": value} for value in (0, -1, 1.5, "2", True)]
    + [{"executor": value} for value in ("dask", 4, ProcessPoolExecutor)],
)
def test_bad_workers_are_refused_at_once(bad):
    with pytest.raises(hs.InputError, match=next(iter(bad))):
        map_tasks(pow, 2, [1], **bad)


@pytest.mark.parametrize(
    ("terminal", "delay", "shown"), [(True, 0, True), (False, 0, False), (True, 600, False)]
)
def test_the_bar_shows_on_a_terminal_after_a_delay(monkeypatch, terminal, delay, shown):
    class Screen(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr(_parallel, "_PROGRESS_DELAY", delay)
    assert list(map_tasks(pow, 2, range(3), description="Simulating")) == [1, 2, 4]
    assert ("Simulating" in screen.getvalue()) == shown


@pytest.fixture
def empty_client(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("hesimstats._parallel._PATIENCE", 0.2)
    with (
        distributed.LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def thread_name(_, task):
    return threading.current_thread().name


def test_a_dask_client_with_no_workers_says_so_and_the_run_ends(empty_client):
    with pytest.warns(hs.HesimstatsWarning, match="no workers.*scale") as caught:
        assert list(map_tasks(pow, 2, range(4), executor=empty_client)) == [1, 2, 4, 8]
    assert len(caught) == 1


def test_an_adaptive_cluster_is_waited_for(empty_client):
    empty_client.cluster.adapt(minimum=0, maximum=1, interval="1s")
    with pytest.warns(hs.HesimstatsWarning, match="no workers yet") as caught:
        names = list(map_tasks(thread_name, None, range(4), executor=empty_client))
    assert len(caught) == 1
    assert all("Dask" in name for name in names)


@pytest.mark.filterwarnings("ignore:.*no workers yet")
@pytest.mark.parametrize("keeps_it", [True, False])
def test_a_late_dask_worker_is_sent_the_job_again_only_if_it_lost_it(
    empty_client, monkeypatch, keeps_it
):
    monkeypatch.setattr(_parallel, "_received", deque(maxlen=10 * keeps_it))
    monkeypatch.setattr(empty_client, "run", run := Mock(wraps=empty_client.run))
    monkeypatch.setattr(empty_client, "submit", submit := Mock(wraps=empty_client.submit))
    empty_client.cluster.adapt(minimum=0, maximum=1, interval="1s")
    assert list(map_tasks(pow, 2, range(4), executor=empty_client)) == [1, 2, 4, 8]
    carried = [call for call in submit.call_args_list if call.args[2] is not None]
    assert (run.call_count, len(carried)) == (1, 0 if keeps_it else 1)
