import multiprocessing
import os
import sys
import time
import warnings

import pytest

import torchnlme as nlme
from torchnlme._refitting import workers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(workers, "available_threads", lambda: 2)
    yield
    assert not multiprocessing.active_children()


def offered(work, count=6, seconds=0.1):
    results = {}
    workers.offer(work, count, seconds, results.__setitem__)
    return results


def test_other_processes_do_each_job_and_their_warnings_arrive():
    def work(number):
        if number == 3:
            warnings.warn("slow", nlme.SpeedWarning, stacklevel=1)
        return number**2, os.getpid()

    with pytest.warns(nlme.SpeedWarning, match="slow"):
        results = offered(work)
    assert {number: square for number, (square, _) in results.items()} == {number: number**2 for number in range(6)}
    assert len({process for _, process in results.values()} - {os.getpid()}) == 2


def test_little_work_is_left_to_the_caller():
    assert not offered(abs, seconds=0.001)


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: os._exit(1), lambda: time.sleep(600)])
def test_a_job_that_fails_dies_or_hangs_is_left_to_the_caller(fault, monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE", 2.0)
    monkeypatch.setattr(workers, "_PATIENCE_IN_JOBS", 0)
    results = offered(lambda number: fault() if number == 4 else number)
    assert 4 not in results and len(results) >= 3


def test_an_interrupt_ends_the_workers():
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        workers.offer(lambda number: time.sleep(600 * number), 6, 0.1, interrupt)
