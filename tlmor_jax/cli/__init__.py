"""The `tlmor` command. The library is imported only once the arguments make sense."""

import contextlib
import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NoReturn

from tlmor_jax.cli.arguments import given_paths, method_options, netlist_ports, parser
from tlmor_jax.cli.console import report, safe_output
from tlmor_jax.cli.exits import Exit
from tlmor_jax.cli.samples import sample_options
from tlmor_jax.cli.wording import with_flags

_NOTHING_SAVED = "interrupted before there was a model to save."
"""The message for a Ctrl-C that comes before the method has any result."""


def _repeat_lost_interrupt(unraisable: Any) -> None:
    """Python drops a Ctrl-C that lands in one of JAX's garbage collection callbacks. Send it again."""
    if unraisable.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(unraisable)


def _exit_at_once(status: int) -> NoReturn:
    """Flush the output and end the process, without waiting for its threads."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(OSError, AttributeError):
            stream.flush()
    os._exit(status)


def _quit_importing(*_: object) -> NoReturn:
    """The handler of Ctrl-C while the library is being imported."""
    report(_NOTHING_SAVED)
    _exit_at_once(Exit.INTERRUPTED)


def _import_commands() -> ModuleType:
    """Import the numerical library, and return the module `commands`."""
    importlib.import_module("tlmor_jax.api")
    return importlib.import_module("tlmor_jax.cli.commands")


def _import_commands_in_own_process() -> ModuleType:
    """`_import_commands` for the console script, which may change the signals and the garbage collector.

    During the import, Ctrl-C exits at once: an extension module that is starting would turn a
    `KeyboardInterrupt` into a crash.
    """
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, _quit_importing)
    gc.disable()  # nothing that is imported is garbage, now or when tracing sets off full collections
    try:
        return _import_commands()
    finally:
        gc.freeze()
        gc.enable()
        signal.signal(signal.SIGINT, handler)


@safe_output()
def _main(argv: Sequence[str] | None, import_commands: Callable[[], ModuleType]) -> int:
    """Check the arguments, then import the library and run the command. Return the exit status.

    An error that the user can mend is printed as one message, with no traceback.
    """
    paths: list[str] = []

    def show_warning(message: Warning | str, *_: object) -> None:
        report(f"warning: {with_flags(message, paths)}")

    try:
        arguments = parser().parse_args(argv)
        paths = given_paths(arguments)
        if arguments.command != "demo":
            arguments.sample_options = sample_options(arguments)
        if arguments.command == "reduce":
            arguments.options = method_options(arguments)
            arguments.ports = netlist_ports(arguments)
        command = getattr(import_commands(), arguments.command)
        with warnings.catch_warnings():
            warnings.showwarning = show_warning  # type: ignore[assignment]
            return int(command(arguments))
    except (ValueError, OSError, ImportError) as error:
        report(f"error: {with_flags(error, paths)}")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "out of memory" not in str(error).lower():  # as XLA reports it
            raise
        report(f"error: out of memory. {error}".rstrip())
    except KeyboardInterrupt:
        report(_NOTHING_SAVED)
        return Exit.INTERRUPTED.value
    return Exit.BAD_INPUT.value


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    return _main(argv, _import_commands)


def run() -> None:
    """The console script. Unlike `main`, it takes over Ctrl-C and garbage collection, and exits."""
    sys.unraisablehook = _repeat_lost_interrupt
    status = _main(None, _import_commands_in_own_process)
    compiler = sys.modules.get("tlmor_jax.runtime.programs")
    if status == Exit.INTERRUPTED or (compiler and compiler.is_compiling()):
        _exit_at_once(status)  # do not wait for the compilation of a program that nobody needs any more
    sys.exit(status)
