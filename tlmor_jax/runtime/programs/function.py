"""`compiled`: one program for each signature, made once and on another thread.

`jax.jit` would trace again in every process, could not start ahead of the call, would join the trace of an
outer `jit`, and is deaf to Ctrl-C while it compiles.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from tlmor_jax.runtime.devices import device, own_cpu
from tlmor_jax.runtime.programs import program
from tlmor_jax.runtime.programs.program import Program, Signature
from tlmor_jax.runtime.settings import jax_settings
from tlmor_jax.runtime.tasks import Task, start_thread

T = TypeVar("T")

MAX_PROGRAMS = 128
"""Programs kept in memory. The one that has gone unused longest makes way."""

_spare_cores = threading.Semaphore(max(2, (os.cpu_count() or 1) // 2))
"""Programs that nobody waits for yet take turns. Two can overlap anywhere: one is traced, one compiled."""


class _Build:
    """A program in the making. It is abandoned, between two stages, when the interpreter ends."""

    def __init__(self, signature: Signature) -> None:
        self._signature, self._abandoned = signature, threading.Event()
        self.task = Task(self._obtain)

    def _obtain(self) -> Program:
        try:
            return program.obtain(self._signature, self._abandoned)
        except BaseException:
            with _lock:
                _builds.pop(self._signature, None)
            raise

    def queue(self) -> None:
        """Make the program when a core is spare."""

        def in_turn() -> None:
            with _spare_cores:
                self.task.run()

        start_thread(in_turn, stop=self._abandoned.set)

    def result(self) -> Program:
        """Wait for the program, which no longer waits for its turn."""
        if not self.task.is_done():
            start_thread(self.task.run, stop=self._abandoned.set)
        return self.task.result()


_lock = threading.Lock()
_builds: OrderedDict[Signature, _Build] = OrderedDict()


def is_compiling() -> bool:
    """Whether a program is in the making, which an ordinary exit would wait for."""
    with _lock:
        return not all(build.task.is_done() for build in _builds.values())


def _build_for(signature: Signature) -> tuple[_Build, bool]:
    """The one build of this signature, and whether it is new."""
    with _lock:
        if (build := _builds.get(signature)) is not None:
            _builds.move_to_end(signature)
            return build, False
        build = _builds[signature] = _Build(signature)
        if len(_builds) > MAX_PROGRAMS:
            _builds.popitem(last=False)
        return build, True


def _target() -> Any:
    """The device that runs the programs. On the CPU it is always our own, which a callback can wait for."""
    chosen = device()
    return own_cpu() if chosen.platform == "cpu" else chosen


def _as_argument(leaf: Any, target: Any) -> Any:
    if isinstance(leaf, jax.Array) and (leaf.device == target or not isinstance(leaf.dtype, np.dtype)):
        return leaf if leaf.device == target else jax.device_put(leaf, target)
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else np.asarray(leaf)


def _to_host(leaf: jax.Array) -> Any:
    """A NumPy array, but for a random key, which NumPy cannot hold."""
    return np.asarray(leaf) if isinstance(leaf.dtype, np.dtype) else leaf


class Compiled(Generic[T]):
    """A pure JAX `function` that takes concrete arrays and returns NumPy arrays. See `compiled`."""

    def __init__(self, function: Callable[..., T], optimised: bool) -> None:
        self.function, self._optimised = function, optimised

    def _flatten(self, arguments: tuple[Any, ...], target: Any) -> tuple[list[Any], Signature]:
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [leaf if type(leaf) is np.ndarray else _as_argument(leaf, target) for leaf in leaves]
        shapes = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
        return leaves, Signature(self.function, structure, shapes, target, self._optimised)

    def __call__(self, *arguments: Any) -> T:
        target = _target()
        with jax_settings():
            leaves, signature = self._flatten(arguments, target)
            executable, structure = _build_for(signature)[0].result()
            return structure.unflatten([_to_host(leaf) for leaf in executable(*leaves)])

    def keep(self, tree: Any) -> Any:
        """An argument of many calls, put once on the device that runs them."""
        with jax_settings(), jax.core.eval_context():
            return jax.device_put(tree, _target())

    def prepare(self, *arguments: Any) -> None:
        """Begin to load or compile the program for these arrays or `ShapeDtypeStruct`s. Do not wait."""
        build, new = _build_for(self._flatten(arguments, _target())[1])
        if new:
            build.queue()


def compiled(function: Callable[..., T], optimised: bool = True) -> Compiled[T]:
    """Run `function` as a program compiled for its arguments' shapes, in float64 on `devices.device`.

    The arguments are pytrees of arrays or numbers, with anything static in their structure. The result may be
    called from any thread, from a `pure_callback`, and while an outer `jit` traces. Its arrays are read-only.

    The program is kept on disk too, if `function` is defined at the top of a module and the static parts are
    plain values or this package's own. It must depend on nothing but its arguments and the source.

    A program that is not `optimised` compiles in about half the time on a CPU. Its matrix products are as
    fast, and all else is a few times slower.

    Example:
        >>> compiled(jax.numpy.cumsum)(np.array([1.0, 2.0]))
        array([1., 3.])
    """
    return Compiled(function, optimised)
