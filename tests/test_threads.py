"""BLAS gets its threads back, every wait hears Ctrl-C, and no thread of ours outlives the interpreter."""

import subprocess
import sys
import threading
import weakref

import pytest
import threadpoolctl

import tlmor_jax as tl
from tlmor_jax.runtime import blas, threads
from tlmor_jax.runtime.programs import compiled
from tlmor_jax.runtime.settings import numerics


class LimitForEachThread(threadpoolctl.LibController):
    """A stand-in for MKL."""

    user_api, internal_api, filename_prefixes = "blas", "stand-in", ()

    def __init__(self):
        self.filepath = self.prefix = self.version = "stand-in"
        self._limits = threading.local()

    def get_num_threads(self):
        return getattr(self._limits, "count", 8)

    def set_num_threads(self, count):
        self._limits.count = count

    def get_version(self):
        return self.version


@pytest.fixture
def pools(monkeypatch):
    """This machine's BLAS libraries on two threads, and one whose limit holds for a single thread."""
    controller = threadpoolctl.ThreadpoolController().select(user_api="blas")
    before = controller.limit(limits=2)
    controller.lib_controllers = [*controller.lib_controllers, LimitForEachThread()]
    monkeypatch.setattr(blas, "ThreadpoolController", lambda: controller)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    with controller.limit(limits=None):
        pass  # lets other threads set limits
    blas._libraries.cache_clear()
    yield lambda: [pool.num_threads for pool in controller.lib_controllers]
    with before:
        blas._libraries.cache_clear()


def test_calls_that_overlap_each_have_one_blas_thread_and_give_the_others_back(pools):
    entered, leave, seen = threading.Event(), threading.Event(), {}

    def other_call():
        with numerics():
            entered.set()
            leave.wait(60)
            seen["alone"] = pools()
        seen["after"] = pools()

    other, before = threading.Thread(target=other_call), pools()
    with numerics():
        other.start()
        entered.wait(60)
        assert set(pools()) == {1}
    assert pools()[-1] == 8
    leave.set()
    other.join()
    assert (set(seen["alone"]), seen["after"][-1], pools()) == ({1}, 8, before)


def test_workers_have_one_blas_thread(pools):
    both = threading.Barrier(2)
    with numerics():
        found = threads.in_parallel(lambda _: (both.wait(60), pools())[1], "ab")
        found.append(threads.Background(pools).result())
    assert [set(counts) for counts in found] == [{1}] * 3


def test_a_value_is_freed_on_the_thread_that_made_it():
    class Factors:
        maker = None

    freed, seen = threading.Event(), []

    def make():
        weakref.finalize(factors := Factors(), lambda: (seen.append(threading.get_ident()), freed.set()))
        seen.append(threading.get_ident())
        return factors

    assert isinstance(threads.Background(make).result(), Factors)
    assert freed.wait(60) and seen[0] == seen[1] != threading.get_ident()


def test_no_wait_for_work_is_untimed(monkeypatch):
    """On Windows such a wait is deaf to Ctrl-C. Only the start of a thread, which is brief, may be one."""
    untimed, wait, join = [], threading.Condition.wait, threading.Thread.join

    def watched(function):
        def call(self, timeout=None):
            is_starting = sys._getframe(2).f_code is threading.Thread.start.__code__
            if timeout is None and threading.current_thread() is threading.main_thread() and not is_starting:
                untimed.append(function)
            return function(self, timeout)

        return call

    fom = tl.examples.heat()
    tl.h2_norm(fom, 1)  # the first call in a process asks another thread about BLAS
    monkeypatch.setattr(threading.Condition, "wait", watched(wait))
    monkeypatch.setattr(threading.Thread, "join", watched(join))
    assert compiled(lambda x: 2 * x)(1.0) == 2
    assert len(tl.batch(tl.tl_bt, fom=fom, order=[1, 2, 3], horizon=1)) == 3
    assert threads.in_parallel(lambda size: tl.tl_bt(fom, size, 1).rom.order, [1, 2]) == [1, 2]
    assert not untimed


EXIT = """
import atexit, threading, time

@atexit.register  # before the package's handler, so it runs after that one
def last():
    print("threads:", threading.active_count(), "made:", len(made), "freed:", len(freed))
    print(compiled(jax.numpy.square)(3.0), in_parallel(abs, [-1, -2]), Background(lambda: 4).result())
    print("threads:", threading.active_count())

import jax, numpy as np
from tlmor_jax.runtime.programs import compiled
from tlmor_jax.runtime.threads import Background, in_parallel

made, freed = [], []

class Factors:
    def __init__(self):
        time.sleep(0.5)
        made.append(1)

    def __del__(self):
        time.sleep(0.5)
        freed.append(1)

for size in range(3, 20):
    compiled(jax.numpy.linalg.pinv).prepare(np.eye(size))
kept = Background(Factors)
Background(Factors)
"""


def test_the_interpreter_ends_with_no_thread_at_work_and_later_handlers_can_still_call():
    done = subprocess.run([sys.executable, "-c", EXIT], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout == "threads: 1 made: 2 freed: 1\n9.0 [1, 2] 4\nthreads: 1\n"
