"""Compiles the main kernels before the tests start. With a cold cache, each test process and server would do it."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from cellfleet.ingest.estimating.warm_up import warm_up
from cellfleet.store.database import connect
from tests.drives import days_of_use
from tests.servers import running_postgres


def _as_a_worker(database_url):
    warm_up(connect(database_url))


def _simulate():
    days_of_use(1)


if __name__ == "__main__":
    with running_postgres() as url, ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:
        for job in (pool.submit(_as_a_worker, url), pool.submit(_as_a_worker, url), pool.submit(_simulate)):
            job.result()
