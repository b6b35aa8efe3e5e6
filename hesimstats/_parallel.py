"""Run many small tasks on threads, processes or a cluster, and yield their results in order."""

import numbers
import os
import pickle
import sys
import tempfile
import threading
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent import futures
from contextlib import closing
from pathlib import Path
from typing import Any

from hesimstats.errors import HesimstatsWarning, InputError, quoted, warn

Work = Callable[[Any, Any], Any]
Results = Generator[Any, None, None]

_PROGRESS_DELAY = 2.0
# On Windows a wait with no timeout does not notice Ctrl-C.
_WAIT = 0.2
# The seconds for which a Dask client may have no workers before the user is told.
_PATIENCE = 5.0


def map_tasks(
    work: Work,
    shared: Any,
    tasks: Iterable[Any],
    *,
    threads: int | None = None,
    executor: Any = None,
    description: str = "",
) -> Results:
    """Yield ``work(shared, task)`` for each task, in task order.

    Only a few results wait to be collected at any time. The first error in task order is raised.
    Tasks should be short, since Ctrl-C cannot stop one that has begun on another thread.

    Parameters
    ----------
    work
        A function that leaves ``shared`` unchanged and gives the same result if run again. It
        should return what it has to warn about, as a warning in another process is not seen.
    shared
        What every task needs. Another process receives it once.
    tasks
        Small descriptions of the pieces of work.
    threads
        The size of the thread pool; by default, the cores available.
    executor
        A ``concurrent.futures.Executor`` or a Dask client, in place of the thread pool.
    description
        The label of the progress bar.
    """
    _check_workers(threads, executor)
    todo = list(tasks)
    if executor is None:
        results = _on_threads(work, shared, todo, min(threads or available_cores(), len(todo)))
    elif isinstance(executor, futures.ThreadPoolExecutor):
        results = _in_order(
            lambda task: executor.submit(work, shared, task), todo, _pool_size(executor)
        )
    else:
        results = _elsewhere(work, shared, todo, executor)
    return with_progress(results, len(todo), description)


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _check_workers(threads: Any, executor: Any) -> None:
    whole = isinstance(threads, numbers.Integral) and not isinstance(threads, bool)
    if threads is not None and not (whole and threads >= 1):
        raise InputError(
            f"threads is {quoted(threads)}; give a whole number of at least 1, "
            "or None to use every core."
        )
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"executor is {executor!r}; give a concurrent.futures.Executor, such as "
            "ProcessPoolExecutor(), or a Dask Client."
        )


def _is_dask(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _pool_size(executor: Any) -> int:
    return getattr(executor, "_max_workers", None) or available_cores()


def with_progress(results: Results, total: int, description: str) -> Results:
    """Pass results on, with a bar if they take a while and someone is watching."""
    with closing(results):
        in_notebook = "ipykernel" in sys.modules
        if total < 2 or not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
            yield from results
            return
        # The text bar works in notebooks too, and needs no widgets.
        from tqdm import tqdm

        with tqdm(total=total, desc=description, delay=_PROGRESS_DELAY, leave=False) as bar:
            for result in results:
                bar.update()
                yield result


def _result(future: Any) -> Any:
    while isinstance(future, futures.Future) and not future.done():
        futures.wait([future], timeout=_WAIT)
    return future.result()


def _in_order(
    submit: Callable[[Any], Any],
    tasks: Sequence[Any],
    workers: int,
    result: Callable[[Any], Any] = _result,
) -> Results:
    """Keep a few tasks a worker in flight, and drop those left if the caller stops."""
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            if len(pending) >= 4 * workers:
                yield result(pending.popleft())
        while pending:
            yield result(pending.popleft())
    finally:
        for future in pending:
            # Dask's cancel waits for the scheduler; its release does not.
            getattr(future, "release", future.cancel)()


def _on_threads(work: Work, shared: Any, tasks: Sequence[Any], threads: int) -> Results:
    if threads <= 1:
        yield from (work(shared, task) for task in tasks)
        return
    pool = futures.ThreadPoolExecutor(threads, thread_name_prefix="hesimstats")
    try:
        yield from _in_order(lambda task: pool.submit(work, shared, task), tasks, threads)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _elsewhere(work: Work, shared: Any, tasks: Sequence[Any], executor: Any) -> Results:
    """Run in other processes, and finish here if they are lost."""
    run = _on_dask if _is_dask(executor) else _on_executor
    done = 0
    try:
        with closing(run(uuid.uuid4().hex, _pack((work, shared)), tasks, executor)) as answers:
            for answer in answers:
                result, error, trace = pickle.loads(answer)
                if error is not None:
                    raise error from RuntimeError(f"In a worker:\n{trace}")
                yield result
                done += 1
    except futures.BrokenExecutor as broken:
        left = tasks[done:]
        cause, remedy = "The executor lost a worker", ""
        if isinstance(broken, _NoWorkers):
            cause = "The Dask client has no workers"
            remedy = (
                " To use the cluster, call cluster.scale(n) or client.wait_for_workers(1) first."
            )
        warn(
            f"{cause}, so the remaining {len(left):,} tasks run in this process. The results are "
            f"the same.{remedy}",
            HesimstatsWarning,
        )
        yield from _on_threads(work, shared, left, min(available_cores(), len(left)))


def _with_retries(answers: Results, tasks: Sequence[Any], retry: Callable[[Any], bytes]) -> Results:
    """Pass the answers on, but retry each task whose worker lacked the job and answered None."""
    with closing(answers):
        for task, answer in zip(tasks, answers, strict=True):
            yield retry(task) if answer is None else answer


def _on_executor(key: str, job: bytes, tasks: Sequence[Any], executor: Any) -> Results:
    """Hand the job over in a private file, since an executor cannot address one worker."""
    with tempfile.TemporaryDirectory(prefix="hesimstats", ignore_cleanup_errors=True) as folder:
        path = Path(folder, key)
        path.write_bytes(job)
        source: str | bytes = str(path)

        def submit(task: Any) -> futures.Future:
            return executor.submit(_run_in_worker, key, source, _pack(task))

        def retry(task: Any) -> bytes:
            nonlocal source
            source = job  # The worker is on another machine, so tasks must carry the job.
            return _result(submit(task))

        yield from _with_retries(_in_order(submit, tasks, _pool_size(executor)), tasks, retry)


class _NoWorkers(futures.BrokenExecutor):
    """A Dask client has no workers, and none is known to be on its way."""


class _DaskWaiter:
    """Waits for Dask's results, and notices when there is no worker to give them."""

    def __init__(self, client: Any) -> None:
        self.client, self.has_told = client, False

    def result(self, future: Any) -> Any:
        last_seen = time.monotonic()
        while not future.done():
            try:
                future.exception(timeout=_PATIENCE / 5)  # Unlike `result`, it fetches no data.
            except TimeoutError:
                if self.client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > _PATIENCE:
                    self._without_workers()
        return future.result()

    def _without_workers(self) -> None:
        cluster = self.client.cluster
        adaptive = getattr(cluster, "_adaptive", None)
        is_adapting = adaptive is not None and adaptive.periodic_callback and adaptive.maximum
        if not (is_adapting or getattr(cluster, "plan", None)):
            raise _NoWorkers
        if not self.has_told:
            self.has_told = True
            warn(
                "The Dask client has no workers yet, so this run is waiting for its cluster to "
                "start some. If none come, stop it with Ctrl-C and look at the cluster's queue.",
                HesimstatsWarning,
            )


def _on_dask(key: str, job: bytes, tasks: Sequence[Any], client: Any) -> Results:
    """Send the job straight to each worker.

    As a task's result it would pass between workers, and Dask can stall for good if one dies then.
    """
    from distributed import KilledWorker

    reached: set[str] = set()
    waiter = _DaskWaiter(client)

    def send_job() -> None:
        if new := list(client.nthreads().keys() - reached):
            reached.update(new)
            client.run(_receive, key, job, workers=new, on_error="ignore")

    def submit(task: Any, source: bytes | None = None) -> Any:
        return client.submit(_run_in_worker, key, source, _pack(task), pure=False)

    def retry(task: Any) -> bytes:
        send_job()  # The task's worker has started since.
        # The task carries the job only to a worker that lost it, as when several runs share one.
        return waiter.result(submit(task)) or waiter.result(submit(task, job))

    try:
        send_job()
        workers = max(sum(client.nthreads().values()), available_cores())
        yield from _with_retries(_in_order(submit, tasks, workers, waiter.result), tasks, retry)
    except KilledWorker as error:
        raise futures.BrokenExecutor from error


def _pack(item: Any) -> bytes:
    """Pickle by value what a worker could not import, such as a notebook's lambdas and classes."""
    import cloudpickle

    try:
        return cloudpickle.dumps(item)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The work cannot be sent to another process: {error}. Keep open files, locks and "
            "connections out of the functions it uses, or use threads= in place of executor=."
        ) from error


# In a worker: the latest jobs, unpickled, so that each is fetched and rebuilt once.
_jobs: dict[str, tuple[Work, Any]] = {}
_jobs_lock = threading.Lock()
_JOBS_KEPT = 2
# Those that were sent ahead. Unpickling waits for a task, or it would hold up the worker's replies.
_received: deque[tuple[str, bytes]] = deque(maxlen=_JOBS_KEPT)


def _receive(key: str, job: bytes) -> None:
    _received.append((key, job))


def _run_in_worker(key: str, source: str | bytes | None, task: bytes) -> bytes | None:
    """Return a pickled (result, error, traceback), or None if the job is out of reach."""
    with _jobs_lock:
        if key not in _jobs:
            source = source or dict(_received.copy()).get(key)
            if source is None:
                return None
            try:
                job = Path(source).read_bytes() if isinstance(source, str) else source
            except OSError:
                return None
            if len(_jobs) >= _JOBS_KEPT:
                del _jobs[next(iter(_jobs))]
            _jobs[key] = pickle.loads(job)
        work, shared = _jobs[key]
    try:
        return _pack((work(shared, pickle.loads(task)), None, ""))
    except Exception as error:
        return _pack((None, error, traceback.format_exc()))
