"""The flags for a table of samples in place of a model. Like `arguments`, it imports no numerical library."""

import argparse
from typing import Any

SAMPLE_FLAGS = "time", "columns", "inputs", "start", "baseline", "amplitude", "weights"
"""The keywords of `load_samples` that are flags of the same name."""


def _column(text: str) -> str | int:
    """Parse a column's name or number. Digits alone are a number."""
    return int(text) if text.strip().isdecimal() else text


def _columns(text: str) -> list[str | int]:
    """Parse `--columns`: "T1,3" becomes ["T1", 3]."""
    return [_column(item) for item in text.split(",")]


def _numbers(text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write it as 2.5, or as 2.5,1 for two, not as {text!r}") from None


def _baseline(text: str) -> str | list[float]:
    return text if text == "first" else _numbers(text)


def add_flags(command: argparse.ArgumentParser) -> None:
    """Give a command `--samples` and the flags that go with it."""
    add = command.add_argument_group("a measured or simulated response in place of a model").add_argument
    add("--samples", choices=("step", "impulse"), help="MODEL is a table of this response over time")
    add("--time", type=_column, metavar="COLUMN", help="the column of times, by name or number from 0")
    add("--columns", type=_columns, metavar="T1,3", help="the responses, by name or number from 0")
    add("--inputs", type=int, metavar="M", help="each M columns in a row are one output's, for M inputs")
    add("--start", type=float, metavar="T", help="drop the rows before this time")
    add("--baseline", type=_baseline, metavar="Y", help="take this off the values; 'first' is the first row")
    add("--amplitude", type=_numbers, metavar="U", help="the size of the input that was applied")
    add("--weights", choices=("linear", "log"), help="log counts each decade of time alike")


def sample_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags for samples that were given, as keywords for `load_samples`.

    Raises:
        ValueError: An argument needs `--samples` or does not go with it, or a model has no `--horizon`.
    """
    given = vars(arguments)
    options = {name: given[name] for name in SAMPLE_FLAGS if given[name] is not None}
    if arguments.samples:
        _refuse_model_flags(given)
    elif options:
        raise ValueError(f"--{next(iter(options))} is for a table. Give --samples step or --samples impulse.")
    elif arguments.more:
        raise ValueError(f"{arguments.more[0]} is a second MODEL. Only --samples takes several files.")
    elif arguments.horizon is None:
        raise ValueError(
            "--horizon is required for a model. For a table of a response over time, give --samples step or "
            "--samples impulse."
        )
    return options


def _refuse_model_flags(given: dict[str, Any]) -> None:
    """Raise an error if a flag was given that does not go with `--samples`."""
    kind = given["samples"]
    match = given["match"]
    method = given.get("method", "reduce")  # `tlmor check` has no --method
    if match not in (None, kind):
        raise ValueError(f"--match {match} contradicts --samples {kind}. Leave --match out.")
    if method != "reduce":
        raise ValueError(f"--method {method} does not go with --samples. Leave --method out.")
    if given.get("dc_gain"):
        raise ValueError("--dc-gain does not go with --samples, which do not give the steady state.")
    if given["names"]:
        raise ValueError("--names does not go with --samples. --columns picks the responses.")
