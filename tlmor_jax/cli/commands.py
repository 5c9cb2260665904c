"""What `tlmor demo`, `tlmor reduce` and `tlmor check` do. Each returns the exit status."""

import dataclasses
import inspect
import json
import math
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import tlmor_jax as tl
from tlmor_jax.analysis.comparison import compare
from tlmor_jax.cli.arguments import EXAMPLES
from tlmor_jax.cli.console import report, show
from tlmor_jax.cli.exits import Exit
from tlmor_jax.cli.wording import with_flags
from tlmor_jax.driver.assessment import Assessment, assess_on_samples, assessment_of
from tlmor_jax.driver.further_errors import further_errors
from tlmor_jax.driver.verdict import verdict
from tlmor_jax.io import atomic_write, check_output
from tlmor_jax.io.listing import listed
from tlmor_jax.io.spice import check_circuit, safe_name
from tlmor_jax.kernel.criterion import IMPULSE
from tlmor_jax.models.descriptor import finite_order
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.problem.request import Request
from tlmor_jax.runtime.arguments import as_horizon
from tlmor_jax.runtime.progress import Progress
from tlmor_jax.runtime.settings import numerics


def _reduce(fom: FullModel, order: int | None, horizon: float | None, **options: Any) -> tl.Result:
    """`reduce`, with the horizon as its third argument like the other `METHODS`."""
    return tl.reduce(fom, order, horizon=horizon, **options)


def _minimize(fom: tl.LTI, order: int, horizon: float, **options: Any) -> tl.Result:
    """`minimize`, started from the model of `tl_bt`."""
    return tl.minimize(fom, tl.tl_bt(fom, order, horizon).rom, horizon, **options)


def _irka(fom: tl.LTI, order: int, horizon: float) -> tl.Result:
    """IRKA's result, with its error measured on `horizon` as for the other methods."""
    result = tl.irka(fom, order)
    with numerics():
        both = compare(fom, result.rom, horizon)
        measured = assessment_of(both, result.rom, horizon, IMPULSE)
        request = Request("irka", fom, order, horizon)
        further = further_errors(request, both.reduced.model, both.full, IMPULSE, measured.trusted)
    status = verdict(result.status, measured.relative_error, is_doubtful=not measured.trusted)
    return dataclasses.replace(result, **vars(measured), **further, status=status)


METHODS: dict[str, Callable[..., tl.Result]] = {
    "reduce": _reduce,
    "minimize": _minimize,
    "tl_irka": tl.tl_irka,
    "tl_bt": tl.tl_bt,
    "irka": _irka,
}
"""For each `--method`, the function to call with the full model, the order, the horizon and its options."""


def _input_files(arguments: Namespace) -> list[str]:
    return [arguments.model, *arguments.more]


def _load(path: str, **options: Any) -> tl.LTI:
    """The model in a file. A file that holds a family of models is refused."""
    model = tl.load(path, **options)
    if not isinstance(model, tl.LTI):
        raise ValueError(
            f"{path} holds a family of models, and the command needs one model. Call it with p in Python, "
            f"and save that: tl.save('one.mat', tl.load({path!r})(p))."
        )
    return model


def _full_model(arguments: Namespace) -> FullModel:
    """The samples or the model in a file, or else the example of that name."""
    if arguments.samples:
        return tl.load_samples(
            _input_files(arguments), arguments.samples, dt=arguments.dt, **arguments.sample_options
        )
    name, colon, size = arguments.model.partition(":")
    if name not in EXAMPLES or Path(arguments.model).is_file():
        return _load(arguments.model, names=arguments.names, dt=arguments.dt)
    if arguments.dt:
        raise ValueError(f"The example {name} is in continuous time. Leave out --dt.")
    if arguments.names:
        raise ValueError(f"The example {name} has no variables to choose from. Leave out --names.")
    example = getattr(tl.examples, name)
    if colon and not inspect.signature(example).parameters:
        raise ValueError(f"The example {name} has one size only. Leave out ':{size}'.")
    if colon and not size.isdecimal():
        raise ValueError(f"The size of the example {name} must be an integer, but it is {size!r}.")
    return example(int(size)) if colon else example()


def _finite_or_none(value: Any) -> Any:
    """`value`, or None in place of inf and NaN, which JSON does not have. An array becomes a list."""
    if isinstance(value, np.ndarray):
        return [_finite_or_none(entry) for entry in value.tolist()]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_json(fom: FullModel, measured: Assessment, **more: Any) -> str:
    """The output of `--json`: the fields that `reduce` and `check` share, followed by `more`."""
    e_c, e_b, e_lambda = measured.optimality or (None, None, None)
    fields = {
        "order": finite_order(measured.rom),
        "horizon": measured.horizon,
        "dt": measured.rom.dt,
        "match": measured.match,
        "error": measured.error,
        "relative_error": measured.relative_error,
        "lower_bound": measured.lower_bound,
        "trusted": measured.trusted,
        "stable": measured.stable,
        "e_c": e_c,
        "e_b": e_b,
        "e_lambda": e_lambda,
        "compression_error": measured.compression_error,
        "noise": measured.noise,
        "full_order": None if isinstance(fom, tl.Samples) else fom.order,
        "samples": len(fom.times) if isinstance(fom, tl.Samples) else None,
        **more,
    }
    return json.dumps({key: _finite_or_none(value) for key, value in fields.items()})


def demo(_: Namespace) -> int:
    """`tlmor demo`: reduce the heat model with each method, and print a table of the results."""
    fom = tl.examples.heat()
    order = 5
    horizon = 1.0
    show(f"The heat model, {fom.order} states to {order}, on [0, {horizon:g}]. Seconds include compiling.\n")
    show(f"{'method':17}{'rel. error':>11}{'e_c':>9}{'e_b':>9}{'e_lambda':>10}{'stable':>8}{'seconds':>9}")
    runs: list[tuple[str, dict[str, bool]]] = [(name, {}) for name in reversed(METHODS)]
    for name, options in [*runs, ("reduce", {"stable": True})]:
        start = time.perf_counter()
        result = METHODS[name](fom, order, horizon, **options)
        e_c, e_b, e_lambda = result.optimality or (math.inf,) * 3
        label = f"{name} --stable" if options else name
        show(
            f"{label:17}{result.relative_error:11.3e}"
            f"{e_c:9.1e}{e_b:9.1e}{e_lambda:10.1e}"
            f"{'yes' if result.stable else 'no':>8}{time.perf_counter() - start:9.1f}",
        )
    show("\ne_c, e_b and e_lambda are the errors in the optimality conditions.")
    show("An unstable model is valid on the horizon only.")
    return Exit.SUCCESS


def _check_before_the_work(arguments: Namespace) -> None:
    """Refuse a bad horizon, output file or plot file before any time is spent on the model."""
    if arguments.horizon is not None:
        as_horizon(arguments.horizon)
    if arguments.output is not None:
        check_output(
            arguments.output, _input_files(arguments), names=arguments.names, model=not arguments.ports
        )
    if arguments.plot is not None:
        check_output(arguments.plot, _input_files(arguments), names=arguments.names, model=False)
        tl.plot.check_format(arguments.plot)


def _save(path: str, rom: tl.LTI, ports: str | None) -> None:
    """Save the model, or with `ports` write it as a subcircuit that is named after the file."""
    if ports is None:
        tl.save(path, rom)
    else:
        with atomic_write(path) as draft:
            draft.write_text(tl.to_spice(rom, name=safe_name(Path(path).stem), ports=ports), "ascii")


def _print_result(arguments: Namespace, fom: FullModel, result: tl.Result) -> None:
    """Print the result of `tlmor reduce`, as text or as JSON."""
    if arguments.json:
        more = {
            "method": result.method,
            "converged": result.converged,
            "steps": result.steps,
            "least_order": bool(result.least_order),
            "structure": result.structure,
            "free_error": result.free_error,
            "output_errors": result.output_errors,
            "extended_error": result.extended_error,
            "input_weights": result.input_weights,
            "output_weights": result.output_weights,
            "status": result.status.name.lower(),
            "message": result.status.message,
            "output": arguments.output,
        }
        show(_as_json(fom, result, **more))
    else:
        size = f"{len(fom.times)} samples" if isinstance(fom, tl.Samples) else f"{fom.order} states"
        show(f"{listed(_input_files(arguments))}: {size}, {fom.inputs} in, {fom.outputs} out")
        show(with_flags(result))
        show(f"saved {arguments.output}" if arguments.output else "not saved: -o FILE saves the model")


def reduce(arguments: Namespace) -> int:
    """`tlmor reduce`: reduce a model or samples, and then save, print and plot the result."""
    _check_before_the_work(arguments)
    fom = _full_model(arguments)
    if arguments.ports:
        check_circuit(fom, arguments.ports)
    try:
        result = METHODS[arguments.method](fom, arguments.order, arguments.horizon, **arguments.options)
    except tl.Interrupted as interrupt:
        result = interrupt.result
        report("interrupted. This is the best model so far.")
    interrupted = result.status == tl.Status.INTERRUPTED
    if arguments.output is not None:
        _save(arguments.output, result.rom, arguments.ports)
    _print_result(arguments, fom, result)
    if arguments.plot is not None and not interrupted:
        tl.plot.report(fom, result, arguments.plot)
    if interrupted:
        return Exit.INTERRUPTED
    if not result.trusted:
        return Exit.COMPRESSION_FAILED
    return Exit.TOL_NOT_MET if result.status == tl.Status.TOL_NOT_MET else Exit.SUCCESS


def check(arguments: Namespace) -> int:
    """`tlmor check`: measure a reduced model against a full model or samples, and print what was found."""
    if arguments.horizon is not None:
        as_horizon(arguments.horizon)
    rom = _load(arguments.rom, dt=arguments.dt)
    fom = _full_model(arguments)
    with Progress() as progress:
        progress.stage = "measuring"
        if isinstance(fom, tl.Samples):  # samples give an error, but no optimality conditions
            measured = assess_on_samples(fom, rom, arguments.horizon)
        else:
            measured = tl.check(fom, rom, arguments.horizon, match=arguments.match or "impulse")
    if arguments.json:
        names = "kind", "slope", "curvature", "gradient_mismatch"
        show(_as_json(fom, measured, **{name: getattr(measured, name, None) for name in names}))
    else:
        show(f"{arguments.rom}: {with_flags(measured)}")
    return Exit.SUCCESS if measured.trusted else Exit.COMPRESSION_FAILED
