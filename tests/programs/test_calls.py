"""`compiled` makes each program once, whoever calls it and from where."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from tlmor_jax.runtime.programs import compiled, function

X = np.array([1.0, 1e-12])


def double(x):
    return {"twice": 2 * x}


def test_threads_share_one_program_and_get_float64(compiles):
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: compiled(double)(k + X)["twice"], range(8)))
    assert all(type(y) is np.ndarray and (y == 2 * (k + X)).all() for k, y in enumerate(found))
    assert len(compiles) == 1


def test_it_runs_at_once_inside_a_trace_and_inside_a_callback():
    def on_host(x):
        return compiled(double)(np.float64(x))["twice"].astype("float32")

    def traced(x):
        assert (compiled(double)(X)["twice"] == 2 * X).all()
        return jax.pure_callback(on_host, x, x)

    assert jax.jit(traced)(np.float32(3)) == 6


def test_prepare_does_not_wait_and_its_program_is_the_one_that_is_called(compiles):
    returned = threading.Event()

    @compiled
    def late(x, factor):
        assert returned.wait(60)
        return factor * x

    late.prepare(jax.ShapeDtypeStruct((2,), np.float64), 0.0)
    returned.set()
    assert (late(X, 3.0) == 3 * X).all()
    assert len(compiles) == 1


def test_the_program_unused_longest_makes_way(compiles, monkeypatch):
    monkeypatch.setattr(function, "MAX_PROGRAMS", 2)
    for size in 1, 2, 1, 3, 1, 2:
        compiled(double)(np.ones(size))
    assert [signature.shapes[0][0] for signature in compiles] == [(1,), (2,), (3,), (2,)]


def test_a_failure_reaches_the_caller_and_is_not_remembered():
    faults = [ZeroDivisionError]

    @compiled
    def flaky(x):
        if faults:
            raise faults.pop()
        return x

    with pytest.raises(ZeroDivisionError):
        flaky(1.0)
    assert flaky(1.0) == 1


def test_ctrl_c_is_heard_while_a_program_is_made_and_the_work_is_kept(compiles):
    heard = threading.Event()

    @compiled
    def slow(x):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert heard.wait(60)
        return x

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            slow(1.0)
    finally:
        heard.set()
        signal.signal(signal.SIGINT, handler)
    assert (slow(2.0), len(compiles)) == (2, 1)


def test_callbacks_that_hold_all_of_jaxs_threads_can_still_call():
    matrix, found = np.eye(300, dtype="float32"), []

    def on_host(x):
        return np.float32(compiled(jax.numpy.matmul)(matrix, matrix).trace() * np.asarray(x))

    @jax.jit
    def traced(a):  # a large product hands the rest of the program to JAX's threads
        return sum(jax.pure_callback(on_host, a[0, 0], (a @ (k * a))[0, 0]) for k in range(1, 5))

    threads = [
        threading.Thread(target=lambda: found.append(traced(matrix).item()), daemon=True) for _ in range(8)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(15)
    assert found == [3000] * 8


def test_jaxs_arrays_and_keys_go_in_and_keys_come_out():
    key = jax.random.key(0)
    split, same = compiled(lambda key, x: (jax.random.split(key), x))(key, jax.numpy.arange(2))
    assert jax.random.bits(split[1]) == jax.random.bits(jax.random.split(key)[1])
    assert same.tolist() == [0, 1]
