"""The package is imported when it is first used, and the command's help needs none of it."""

import inspect
import pickle
import subprocess
import sys

import pytest

import tlmor_jax as tl
from tlmor_jax import api
from tlmor_jax.cli import arguments, commands

COMMAND = """
import runpy, signal, sys

class Watch:
    def find_spec(self, name, *_):
        if name in ("jax", "numpy"):
            print("importing", name, flush=True)
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
sys.meta_path.insert(0, Watch())
runpy.run_module("tlmor_jax", run_name="__main__")
"""


def python(*words):
    return subprocess.run([sys.executable, "-c", *words], capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(
    ("line", "status", "answer"),
    [
        ("reduce --help", 0, "--horizon"),
        ("--version", 0, tl.__version__),
        ("reduce heat --ordre 5 --horizon 1", 2, "--ordre"),
        ("reduce heat --horizon 1", 2, "Give --order"),
    ],
)
def test_help_and_mistakes_import_no_numerical_library(line, status, answer):
    done = python(COMMAND, *line.split())
    assert (done.returncode, "importing" in done.stdout) == (status, False)
    assert answer in done.stdout + done.stderr


def test_ctrl_c_during_the_imports_is_one_line():
    done = python(COMMAND, "demo")
    assert (done.returncode, done.stdout.split()[0]) == (130, "importing")
    assert done.stderr == "tlmor: interrupted before there was a model to save.\n"


FIRST_USE = """
import sys
import tlmor_jax as tl

assert set(tl.__all__) <= set(dir(tl)) and not hasattr(tl, "reduse") and "numpy" not in sys.modules
import jax
settings = dict(jax.config.values)
import tlmor_jax.second_order, tlmor_jax.examples
tl.LTI
assert "tlmor_jax.methods.reduce" in sys.modules and "optax" not in sys.modules
from tlmor_jax import *
assert second_order(1, 1, 1, 1, 1).order == 2
assert settings.items() <= jax.config.values.items()
"""


def test_the_first_name_imports_the_library_and_changes_no_setting():
    done = python(FIRST_USE)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_names_that_are_listed_are_those_that_are_imported():
    assert sorted(tl.__all__) == sorted(name for name in vars(api) if not name.startswith("_"))
    for public in (getattr(tl, name) for name in tl.__all__):
        assert inspect.ismodule(public) or pickle.loads(pickle.dumps(public)) is public


def test_the_help_lists_what_there_is():
    assert sorted(arguments.EXAMPLES) == sorted(tl.examples.__all__)
    assert list(arguments.OPTIONS) == list(commands.METHODS)
