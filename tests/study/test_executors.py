import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import jaxlik as jl

COUNT = 1_000_000
SCENARIO = jl.Scenario(lambda rng, size: rng.poisson(4.0, (size, 5)), {"mean": 4.0})


def run(replicates=COUNT, *, traces=None, **options):
    def loglik(p, y):
        if traces:
            with open(traces, "a") as file:
                print(os.getpid(), file=file)
        return jl.logprob.poisson(y, p["mean"])

    models = {"poisson": jl.Model(loglik, {"mean": jl.Positive(3.0)})}
    return jl.study(SCENARIO, models, replicates=replicates, seed=4, **options).summary()


def test_threads_and_processes_match_one_process_and_trace_once(tmp_path):
    alone = run(200_000, traces=tmp_path / "alone")
    with ThreadPoolExecutor(2) as pool:
        assert_frame_equal(run(200_000, executor=pool), alone, check_exact=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_frame_equal(
            run(200_000, executor=pool, traces=tmp_path / "pool"), alone, check_exact=True
        )
    on_worker = [pid for pid in (tmp_path / "pool").read_text().split() if int(pid) != os.getpid()]
    assert 0 < len(on_worker) <= len((tmp_path / "alone").read_text().split())


def test_a_forking_pool_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        run(executor=pool)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill():
            deadline = time.time() + 120
            while not list(tmp_path.glob("part-*")) and time.time() < deadline:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
            done_at_kill.append(len(list(tmp_path.glob("part-*"))))

        killer = threading.Thread(target=kill)
        killer.start()
        summary = run(executor=client, out=tmp_path)
        killer.join()
    assert 0 < done_at_kill[0] < COUNT / 32768
    assert_frame_equal(summary, run(), check_exact=True)
