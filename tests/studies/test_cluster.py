import threading
from concurrent.futures import Future

import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.backends.choice import Demand
from lpvdpc_jax.studies.dispatch import Cluster
from lpvdpc_jax.studies.job import Job
from tests.support.programs import first_order_controller

pytestmark = pytest.mark.newest

KEY = jax.random.key(0)


class Queue:
    """A client whose 16 threads arrive after the first task, and wait until each has one."""

    def __init__(self):
        self.tasks, self.waiting = [], []
        self.patience = threading.Timer(30, self.finish)
        self.patience.start()

    def nthreads(self):
        return dict.fromkeys("abcd", 4) if self.tasks else {}

    def submit(self, function, *arguments, pure):
        future = Future()
        if function.__name__ == "_choose":
            future.set_result(("cpu", 10, []))
            return future
        self.tasks.append(future)
        self.waiting.append((future, ([np.arange(*arguments[-2:])], [])))
        if len(self.tasks) >= 16 or self.patience.finished.is_set():
            self.finish()
        return future

    def finish(self):
        self.at_once = getattr(self, "at_once", len(self.waiting))
        self.patience.cancel()
        while self.waiting:
            future, result = self.waiting.pop()
            future.set_result(result)


def test_workers_that_join_late_all_get_work():
    client, job = Queue(), Job(first_order_controller(), dpc.examples.draw_disc, None, KEY, False)
    found = np.concatenate(
        list(Cluster(job, None, Demand(400), client).parts(5, 400, lambda: None))
    )
    assert client.at_once == 16
    np.testing.assert_array_equal(found, np.arange(5, 400))


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_jaxs_settings_reach_the_workers_and_the_replay(tmp_path):
    from distributed import Client, LocalCluster

    plant = dpc.plants.Discrete(lambda t, x, u, args: 0.3 * x + 0.5 * u, 1.0, 1)

    def draw(key):
        return dpc.Scenario(plant, jax.random.uniform(key, (3,)))

    def first(run):
        return run.reference[0, 0]

    # A setting that is made by `with` belongs to one thread, so a worker here lacks it too.
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options |= {"protocol": "tcp://", "processes": False}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
        jax.threefry_partitionable(False),
    ):
        expected = [draw(jax.random.fold_in(KEY, i)).reference[0, 0] for i in range(4)]
        study = dpc.monte_carlo(first_order_controller(), draw, 4, KEY, loss=first, client=client)
    np.testing.assert_array_equal(study.to_pandas()["loss"], expected)
    assert study.replay(3).reference[0, 0] == study.setting(3)[1].reference[0, 0] == expected[3]
    assert draw(jax.random.fold_in(KEY, 3)).reference[0, 0] != expected[3]


def test_a_batch_is_not_reused_under_other_settings():
    def value(key, index):
        return jax.random.uniform(key, (3,))

    for choice in (True, False):
        with jax.threefry_partitionable(choice):
            found = Batch(value, KEY, 1, identity=value).gather(KEY, 0, 1)
            np.testing.assert_array_equal(found[0], value(KEY, 0))
