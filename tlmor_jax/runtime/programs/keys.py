"""The name of a program on disk: a digest of everything that could change it."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
from collections.abc import Callable
from pathlib import Path
from types import NoneType
from typing import Any

import jax
import numpy as np

LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax")
"""Their code is traced into programs, or called by them."""

_PLAIN = NoneType, bool, int, float, complex, str

_NO_EFFECT = re.compile("cache|_log|dump|traceback|^jax_default_device$|^jax_platform")
"""JAX's settings that change no program. Every other one counts, as a needless miss costs only time."""

_PROCESSOR = re.compile(
    r"^(?:vendor_id|model|cpu family|flags|Features|CPU (?:impl|part|variant)|isa).*", re.M
)
"""The lines of /proc/cpuinfo that tell which instructions a compiler may use."""


def _digest_of_source() -> str | None:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    with contextlib.suppress(OSError):
        if files:
            return hashlib.sha256(
                b"\0".join(file.read_bytes() for file in files if file.is_file())
            ).hexdigest()
    return None


SOURCE = _digest_of_source()
"""Taken on import, so that it is of the code that runs even if the files are edited later."""


class _NoLastingName(Exception):
    """The value, such as a closure, cannot be recognised in another process."""


@functools.cache
def _processor() -> str:
    try:
        return "\n".join(sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text(errors="replace")))))
    except OSError:  # the model is not to be had cheaply, so the programs stay with this machine
        return f"{platform.node()} {platform.processor()}"


@functools.cache
def _version(library: str) -> str | None:
    """The version that runs, or for a library that is not imported yet the one that would."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return getattr(sys.modules.get(library), "__version__", None) or importlib.metadata.version(library)
    return None


def _name(definition: Any) -> str:
    """The name of a class, or of a function at the top of a module, whose code the key covers."""
    module, name = getattr(definition, "__module__", None) or "", getattr(definition, "__qualname__", "<")
    if "<" in name or module.partition(".")[0] not in ("tlmor_jax", "builtins", *LIBRARIES):
        raise _NoLastingName
    found = getattr(sys.modules.get(module), name, None)
    if definition is not found and definition is not getattr(found, "function", None):  # `@compiled` wraps it
        raise _NoLastingName
    return f"{module}.{name}"


def _describe(value: Any) -> Any:
    """Nested tuples of strings that equal those of another value only if the two are the same."""
    if value is NoneType or isinstance(value, np.generic) or type(value) in _PLAIN:
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _describe(value.node_data()), *map(_describe, value.children())
    if isinstance(value, tuple | list):
        return _name(type(value)), *map(_describe, value)
    if isinstance(value, enum.Enum):
        return _name(type(value)), value.name
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _name(type(value)), *(_describe(getattr(value, f.name)) for f in dataclasses.fields(value))
    return _name(value)


def disk_key(function: Callable[..., Any], structure: Any, shapes: Any, device: Any) -> str | None:
    """The key of a program under this thread's settings, or None if it cannot be kept on disk."""
    try:
        call = _name(function), _describe(structure), shapes
    except _NoLastingName:
        return None
    versions = [_version(name) for name in LIBRARIES]
    machine = sys.platform, platform.machine(), _processor(), os.cpu_count()
    target = device.platform, device.device_kind, device.id, device.client.platform_version
    settings = sorted(item for item in jax.config.values.items() if not _NO_EFFECT.search(item[0]))
    facts = call, SOURCE, sys.version, versions, machine, target, settings, os.environ.get("XLA_FLAGS")
    return SOURCE and f"{function.__name__}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:40]}"
