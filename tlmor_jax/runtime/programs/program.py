"""Make one program: load it from the disk, or else trace, compile and store it."""

import contextlib
import functools
import gc
import math
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from tlmor_jax.runtime.programs import disk
from tlmor_jax.runtime.programs.keys import disk_key
from tlmor_jax.runtime.settings import jax_settings

_QUICK_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}
"""These about halve the CPU compile time, and the small kernels here run no slower."""


class Signature(NamedTuple):
    """What decides the program that a call needs: all but the values of its arrays."""

    function: Callable[..., Any]
    structure: Any  # the arguments' tree
    shapes: tuple[tuple[tuple[int, ...], Any], ...]  # and the shape and type of each leaf
    device: Any
    optimised: bool


class Program(NamedTuple):
    """An executable from the leaves of the arguments to those of the result, and the result's tree."""

    executable: jax.stages.Compiled
    structure: Any


def _for_cpu(lowered: jax.stages.Lowered, optimised: bool) -> jax.stages.Compiled:
    """The executable, with the quick options that this XLA knows, as they come and go between versions."""
    options: dict[str, Any] = _QUICK_COMPILE | ({} if optimised else {"xla_backend_optimization_level": 0})
    with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        return lowered.compile(options)
    return lowered.compile({name: value for name, value in options.items() if _is_known(name, value)})


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        return bool(jax.jit(lambda: 0).lower().compile({option: value}))
    return False


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector. Tracing makes many objects that stay, and a collection visits all."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _link_factorisations(device: Any) -> None:
    """JAX looks up LAPACK's routines when it first lowers a call to one. Loaded programs need them too."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), float))


def _stop_if(abandoned: threading.Event) -> None:
    if abandoned.is_set():
        raise CancelledError


def _without_writing_to_jaxs_cache() -> AbstractContextManager[object]:
    """No compilation on this thread takes long enough for JAX to keep it. JAX's public setting is global."""
    with contextlib.suppress(AttributeError, KeyError, TypeError):  # so JAX promises no such context
        config: Any = jax.config
        return config._value_holders["jax_persistent_cache_min_compile_time_secs"](math.inf)
    return contextlib.nullcontext()


def _compile(signature: Signature, abandoned: threading.Event, to_store: bool) -> Program:
    structures = []

    def on_leaves(*leaves: jax.Array) -> list[jax.Array]:
        results, structure = jax.tree.flatten(signature.function(*signature.structure.unflatten(leaves)))
        structures.append(structure)
        return results

    on_leaves.__name__ = getattr(signature.function, "__name__", "program")
    if to_store:  # what comes out of JAX's own cache serialises without its code, so make sure to miss that
        on_leaves.__name__ += "_" + uuid.uuid4().hex
    with _without_collecting():
        traced = jax.jit(on_leaves).trace(*(jax.ShapeDtypeStruct(*leaf) for leaf in signature.shapes))
        _stop_if(abandoned)
        lowered = traced.lower()
    _stop_if(abandoned)
    with _without_writing_to_jaxs_cache() if to_store else contextlib.nullcontext():
        is_cpu = signature.device.platform == "cpu"
        return Program(_for_cpu(lowered, signature.optimised) if is_cpu else lowered.compile(), *structures)


def _to_bytes(program: Program) -> bytes:
    return pickle.dumps((serialize_executable.serialize(program.executable), program.structure))


def _from_bytes(content: bytes, device: Any) -> Program:
    _link_factorisations(device)
    (code, inputs, outputs), structure = pickle.loads(content)
    executable = serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    return Program(executable, structure)


def obtain(signature: Signature, abandoned: threading.Event) -> Program:
    """The program for `signature`. Whatever goes wrong with the disk, it is compiled instead.

    Raises:
        CancelledError: between two stages, if `abandoned` is set.
    """
    _stop_if(abandoned)
    with jax.default_device(signature.device), jax_settings():
        key = disk_key(*signature[:4]) if disk.folder() else None
        if key and (content := disk.read(key)):
            with contextlib.suppress(Exception):
                return _from_bytes(content, signature.device)
        program = _compile(signature, abandoned, key is not None)
        if key:
            with contextlib.suppress(Exception):
                disk.write(key, _to_bytes(program))
        return program
