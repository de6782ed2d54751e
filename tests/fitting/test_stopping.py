"""After Ctrl-C the caller has control at once, and the threads end at their next chance."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from declared import garch_samples

import jaxfactor as jf
from jaxfactor._batches import workers
from jaxfactor._compiler import kernels, stopping
from jaxfactor._fitting.executors import completed
from jaxfactor._likelihood.problem import Problem

PATIENCE = 60  # seconds, after which a test fails and does not hang
BEGAN = threading.Event()
ENDED = threading.Event()


@pytest.fixture(autouse=True)
def cleared():
    BEGAN.clear()
    ENDED.clear()


def endless(task):
    """Task 0 ends once task 1 has begun, which only an order to stop can end."""
    if task == 0:
        BEGAN.wait(PATIENCE)
        return
    BEGAN.set()
    try:
        for _ in range(100 * PATIENCE):
            stopping.chance_to_stop()
            time.sleep(0.01)
    except stopping.Stopped:
        ENDED.set()
        raise


def test_threads_stop_when_their_caller_is_interrupted():
    with pytest.raises(KeyboardInterrupt):
        for _ in workers.on_devices(endless, [0, 1], 2):
            raise KeyboardInterrupt
    assert ENDED.wait(PATIENCE)


def test_an_executors_threads_stop_too():
    with ThreadPoolExecutor(2) as pool:
        results = completed(pool, endless, [(1,), (0,)])
        assert next(results) == (1, None)
        results.close()
    assert ENDED.is_set()


def test_machine_code_runs_in_slices_that_change_no_bit(monkeypatch):
    ys = garch_samples(300, 200, 0)
    quick = jf.fit_batch(jf.models.GARCH(), ys, axis=0).params
    chances = []
    monkeypatch.setattr(workers, "count", lambda: 1)
    monkeypatch.setattr(kernels, "chance_to_stop", lambda: chances.append(1))
    counts = []
    for seconds in (0, 1):  # that each slice seems to take
        clock = itertools.count(0, seconds)
        monkeypatch.setattr(kernels, "time", SimpleNamespace(perf_counter=clock.__next__))
        chances.clear()
        assert jf.fit_batch(jf.models.GARCH(), ys, axis=0).params.equals(quick)
        counts.append(len(chances))
    assert counts[1] / counts[0] == pytest.approx(10 / 3, rel=0.2)  # 32 each, or 32, 256 and 12


@pytest.mark.long
def test_a_search_outside_machine_code_stops_at_its_next_step(monkeypatch):
    stop = threading.Event()
    steps = []
    evaluate = Problem.evaluate

    def interrupted(*arguments):
        steps.append(1)
        stop.set()
        return evaluate(*arguments)

    monkeypatch.setattr(Problem, "evaluate", interrupted)
    with stopping.obeying(stop), pytest.raises(stopping.Stopped):
        jf.fit_batch(jf.models.FIGARCH(), np.asarray(garch_samples(4, 300, 0)), axis=0)
    assert len(steps) == 1
