"""Threads, processes, limits and interruptions."""

import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from anndata import AnnData
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

import overgfm_sc as og
from overgfm_sc._adapter.stored import edits
from overgfm_sc.core.data import memory_limit
from overgfm_sc.core.execution.threads import count_threads

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def global_settings():
    threads = [(library["filepath"], library["num_threads"]) for library in threadpool_info()]
    legacy = np.random.get_state()  # noqa: NPY002
    return sorted(threads), legacy[1].tobytes(), legacy[2:], random.getstate(), np.geterr(), dict(os.environ)


@pytest.fixture
def _two_blas_threads(fitted):
    """A setting that the fit must change and put back, once it has loaded its libraries."""
    with threadpool_limits(2, "blas"):
        yield


def run(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.usefixtures("_two_blas_threads")
def test_calls_from_several_threads_at_once(panel, fitted_panel, assert_same):
    def work(n_jobs):
        own = og.tl.overgfm(panel, 3, n_jobs=n_jobs, copy=True)
        return own, og.tl.project(panel, own, copy=True)

    before = global_settings()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, [1, 2, 3, None]))
    assert global_settings() == before
    for own, placed in results:
        assert_same(own, fitted_panel, 0)
        assert_same(placed, results[0][1], 0)


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("start", [pytest.param("fork", marks=linux), "spawn"])
def test_calls_from_other_processes(adata, fitted, start, assert_same):
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        assert_same(pool.submit(og.tl.overgfm, adata, 3, copy=True).result(300), fitted, 0)
        with pytest.raises(og.InputError, match="n_comps"):
            pool.submit(og.tl.overgfm, adata, 0).result(300)


@pytest.mark.skipif(find_spec("torch") is None, reason="needs torch")
def test_after_importing_torch(adata, fitted, tmp_path, assert_same):
    np.save(tmp_path / "x.npy", adata.X.toarray())
    code = """
import torch
torch.set_num_threads(2)
torch.ones(300, 300) @ torch.ones(300, 300)
import anndata, numpy as np, overgfm_sc as og
x = np.load("x.npy")
np.save("h.npy", og.tl.overgfm(anndata.AnnData(x), 3, copy=True).obsm["X_overgfm"])
og.fit([og.Poisson(torch.from_numpy(x))], 1)
assert torch.get_num_threads() == 2
"""
    run(code, cwd=tmp_path)
    assert_same(np.load(tmp_path / "h.npy"), fitted)


@linux
def test_a_read_only_install_with_no_writable_cache(tmp_path):
    package = tmp_path / "overgfm_sc"
    shutil.copytree(Path(og.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the folder's place does.
    for folder in {module.parent for module in package.rglob("*.py")}:
        (blocked := folder / "__pycache__").touch()
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "home"))
    code = """
import numpy as np, overgfm_sc as og
print(og.__file__, og.fit([og.Gaussian(np.random.default_rng(0).normal(size=(30, 9)))], 1))
"""
    printed = run(code, cwd=tmp_path, env=os.environ | home | {"PYTHONPATH": str(tmp_path)})
    assert str(package) in printed
    assert "30 cells" in printed


@linux
def test_threads_follow_the_cpu_limit(monkeypatch):
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(allowed)])
        assert [count_threads(n_jobs) for n_jobs in (None, -1, -2, 3)] == [1, 1, 1, 3]
    finally:
        os.sched_setaffinity(0, allowed)
    monkeypatch.setattr("joblib.cpu_count", lambda: 6)  # which reads a container's quota
    assert [count_threads(n_jobs) for n_jobs in (None, -2)] == [6, 5]


@linux
@pytest.mark.usefixtures("_two_blas_threads")
@pytest.mark.parametrize("method", ["variational", "paper"])
def test_ctrl_c_stops_at_once_and_changes_nothing(fitted, method, fingerprint, monkeypatch):
    og.tl.overgfm(fitted, 3, method=method)  # compiles
    before, sent = (fingerprint(fitted), global_settings()), []

    def interrupt():
        sent.append(time.monotonic())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    @contextmanager
    def slow_progress():
        """Interrupts the fit from another thread while it runs, however fast it is."""
        timer = threading.Timer(0.05, interrupt)
        timer.start()
        yield lambda _: time.sleep(0.01)
        timer.cancel()

    monkeypatch.setattr("overgfm_sc.tl._overgfm.progress", slow_progress)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            og.tl.overgfm(fitted, 5, method=method, max_iter=10_000, tol=0)
    finally:
        signal.signal(signal.SIGINT, earlier)
    for thread in threading.enumerate():
        if thread.name.startswith("overgfm"):
            thread.join(2)
    assert time.monotonic() - sent[0] < 2
    assert (fingerprint(fitted), global_settings()) == before


def test_ctrl_c_while_results_are_written_takes_them_back(adjusted, monkeypatch, fingerprint):
    assign, before = edits._assign, fingerprint(adjusted)

    def interrupted(holder, name, value):
        if name == "overgfm" and value is not adjusted.uns["overgfm"]:
            raise KeyboardInterrupt
        assign(holder, name, value)

    monkeypatch.setattr(edits, "_assign", interrupted)
    with pytest.raises(KeyboardInterrupt):
        og.tl.overgfm(adjusted, 2, views=("counts", "log1p"))
    assert fingerprint(adjusted) == before


@linux
def test_the_papers_method_under_a_memory_cap():
    import resource

    adata, earlier = AnnData(sparse.eye(30_000, format="csr")), resource.getrlimit(resource.RLIMIT_AS)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 10**9, earlier[1]))
    try:
        with pytest.raises(og.InputError, match=r"needs about 3\.6 GB, but (0\.\d|1\.0) GB.*default method"):
            og.tl.overgfm(adata, 2, views="counts", mask_var=None, method="paper", n_jobs=1)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, earlier)


@linux
@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/", "memory.max"),
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_container_or_job_is_seen(tmp_path, monkeypatch, line, limit):
    monkeypatch.setattr(memory_limit, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory_limit, "_OWN_GROUPS", tmp_path / "own")
    (tmp_path / "own").write_text(line + "\n")
    (tmp_path / limit).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / limit).write_text("max\n")
    assert memory_limit.available_bytes() > 0
    (tmp_path / limit).write_text("1000\n")
    assert memory_limit.available_bytes() == 0


def test_a_first_call_says_that_it_compiles_and_a_later_one_does_not(tmp_path):
    script = "import overgfm_sc as og; og.tl.overgfm(og.datasets.pbmc()[:60, :90].copy(), 2, views='lognorm')"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, later = (
        subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    )
    assert (first.stderr.count("compiling"), later.stderr.count("compiling")) == (1, 0)
