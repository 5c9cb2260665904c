"""The command line's grammar. It imports no numerical library, so help and mistakes are answered at once."""

import argparse
from pathlib import PurePath
from typing import Any

import tlmor_jax
from tlmor_jax.cli.samples import add_flags

EXAMPLES = "circuit", "flow", "heat", "heat_2d", "mass_spring", "penzl"
"""The names in `examples.__all__`. They are repeated here, as importing that module would import NumPy."""

OPTIONS = {
    "reduce": (
        *("tol", "stable", "margin", "effort", "seed", "match", "dc_gain", "structure"),
        *("input_weights", "output_weights"),
    ),
    "minimize": ("stable", "margin", "match"),
    "tl_irka": (),
    "tl_bt": (),
    "irka": (),
}
"""The methods, and the options that each takes."""


def flag(argument: str) -> str:
    """The flag for an argument of the library: --dc-gain for dc_gain."""
    return "--" + argument.replace("_", "-")


def _names(text: str) -> dict[str, str | None]:
    """Parse `--names`: "A=Af,E=" becomes {"A": "Af", "E": None}."""
    pairs = [item.partition("=") for item in text.split(",")]
    if not all(role.strip() and equals for role, equals, _ in pairs):
        raise argparse.ArgumentTypeError(f"write it as A=Af,B=Bf,E=, not as {text!r}")
    return {role.strip(): name.strip() or None for role, _, name in pairs}


def _weights(text: str) -> str | list[float]:
    """Parse the weights of the inputs or the outputs: "1,2.5" becomes [1.0, 2.5]."""
    try:
        return text if text == "equal" else [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write it as equal, or as 1,2.5 for two, not as {text!r}") from None


def _add_model_arguments(command: argparse.ArgumentParser) -> None:
    """Give a command the argument MODEL, and the flags that `reduce` and `check` share."""
    examples = ", ".join(EXAMPLES)
    command.add_argument(
        "model",
        metavar="MODEL",
        help=f"a file, a folder, or an example: {examples} (heat_2d:300 sets its size)",
    )
    command.add_argument(
        "--names",
        type=_names,
        metavar="A=Af,E=",
        help="which variable of MODEL is which matrix; none leaves it out; C=B.T transposes; A=-A negates",
    )
    command.add_argument(
        "--dt", type=float, metavar="H", help="the sample time, for a file that does not say; 0 is continuous"
    )
    command.add_argument("--match", choices=("impulse", "step"), help="the response whose error counts")
    command.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    command.add_argument(
        "--horizon",
        type=float,
        metavar="T",
        help="the end of the horizon, or inf for a stable model; optional with --samples",
    )
    add_flags(command)


def _beginnings(full: str, shortest: int) -> list[str]:
    """The abbreviations of a flag that have at least `shortest` characters, counting its dashes."""
    return [full[:length] for length in range(shortest, len(full))]


def _add_reduce_arguments(reduce: argparse.ArgumentParser) -> None:
    """Give `tlmor reduce` the arguments that `tlmor check` does not have."""
    reduce.add_argument(
        "more", nargs="*", default=[], metavar="FILE", help="with --samples, a table for each further input"
    )
    reduce.add_argument("--order", type=int, metavar="R", help="the reduced order; with --tol, the highest")
    reduce.add_argument(
        "--tol", type=float, metavar="E", help="find the least order with this relative error"
    )
    # A released abbreviation of --tol, which --time would make ambiguous.
    reduce.add_argument("--t", dest="tol", type=float, help=argparse.SUPPRESS)
    reduce.add_argument(
        "--method",
        type=lambda name: name.lower().replace("-", "_"),
        choices=OPTIONS,
        default="reduce",
        help="reduce (the default) is the best; minimize descends from tl_bt",
    )
    reduce.add_argument("--stable", action="store_true", help="allow only stable poles")
    # Released abbreviations of --stable, which --start and --structure would make ambiguous.
    reduce.add_argument("--st", "--sta", dest="stable", action="store_true", help=argparse.SUPPRESS)
    reduce.add_argument(
        "--margin", type=float, metavar="A", help="with --stable, decay at this rate or faster"
    )
    # A released abbreviation of --margin, which --match would make ambiguous.
    reduce.add_argument("--ma", dest="margin", type=float, help=argparse.SUPPRESS)
    reduce.add_argument("--dc-gain", action="store_true", help="with --match step, keep the steady state")
    reduce.add_argument(
        "--structure", choices=("passive", "second_order", "rc"), help="give the reduced model this structure"
    )
    for port in "input", "output":
        reduce.add_argument(
            f"--{port}-weights",
            type=_weights,
            metavar="W",
            help=f"how much each {port} counts in the error: numbers such as 1,20, or equal",
        )
    # Released abbreviations of --inputs and --output, which these two would make ambiguous.
    reduce.add_argument(*_beginnings("--inputs", 3), dest="inputs", type=int, help=argparse.SUPPRESS)
    reduce.add_argument(*_beginnings("--output", 4), dest="output", help=argparse.SUPPRESS)
    reduce.add_argument("--effort", type=float, metavar="X", help="search X times as long")
    reduce.add_argument("--seed", type=int, metavar="N", help="the seed of the search")
    reduce.add_argument(
        "-o", "--output", metavar="ROM", help="save the model as .mat, .npz or .mtx, or for SPICE as .cir"
    )
    reduce.add_argument(
        "--ports",
        choices=("signal", "impedance", "admittance", "cauer"),
        help="with -o ROM.cir, what the pins are; the default, signal, has voltages in and out",
    )
    reduce.add_argument("--plot", metavar="FILE", help="save a one-page report as .png, .pdf or .svg")
    # A released abbreviation of --plot, which --ports would make ambiguous.
    reduce.add_argument("--p", dest="plot", help=argparse.SUPPRESS)


def parser() -> argparse.ArgumentParser:
    """The parser of `tlmor`. Its result's `.command` names a function of `commands`."""
    top = argparse.ArgumentParser("tlmor", description="Reduce a linear model for the time horizon [0, T].")
    top.add_argument("--version", action="version", version=f"tlmor {tlmor_jax.__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    demo = choices.add_parser("demo", help="reduce the built-in heat model with each method")
    demo.set_defaults(command="demo")

    reduce = choices.add_parser("reduce", help="reduce a model, or a table of its response")
    reduce.set_defaults(command="reduce")
    _add_model_arguments(reduce)
    _add_reduce_arguments(reduce)

    check = choices.add_parser("check", help="measure a reduced model from any tool")
    check.set_defaults(command="check", more=[])
    _add_model_arguments(check)
    check.add_argument("rom", metavar="ROM", help="the reduced model's file")
    return top


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `tlmor reduce` that were given, as keywords for the method.

    Raises:
        ValueError: The options do not suit the method or each other, or give neither an order nor a `tol`.
    """
    given = {name: vars(arguments)[name] for name in OPTIONS["reduce"]}
    options = {name: value for name, value in given.items() if value is not None and value is not False}
    if arguments.match == "impulse":  # the default of every method, also of those that take no `match`
        del options["match"]
    for name in options:
        if name not in OPTIONS[arguments.method]:
            raise ValueError(
                f"{flag(name)} does not go with --method {arguments.method}. Leave --method out."
            )
    if arguments.dc_gain and arguments.match != "step":
        raise ValueError("--dc-gain keeps the end of the step response. Give --match step with it.")
    if arguments.order is None and arguments.tol is None:
        raise ValueError("Give --order, or --tol for the relative error, or both.")
    return options


def given_paths(arguments: argparse.Namespace) -> list[str]:
    """Every path on the command line, as messages give it."""
    given = vars(arguments)
    paths = [*map(given.get, ("model", "rom", "output", "plot")), *given.get("more", [])]
    return [spelling for path in paths if path for spelling in (path, str(PurePath(path)))]


def netlist_ports(arguments: argparse.Namespace) -> str | None:
    """The kind of ports if `tlmor reduce` is to write a SPICE netlist, and else None."""
    if PurePath(arguments.output or "").suffix.lower() == ".cir":
        return arguments.ports or "signal"
    if arguments.ports:
        raise ValueError("--ports is for a SPICE netlist. Give -o with a name that ends in .cir.")
    return None
