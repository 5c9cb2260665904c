"""One measurement, in a process of its own, so that its first call and its peak memory are its own.

`measure` starts this file with a JSON object as its argument, and reads one back.
"""

import functools
import json
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

Matrices = dict[str, Any]


def measure(
    model: Matrices,
    cache: str | None = None,
    limit: float | None = None,
    source: str | None = None,
    **case: Any,
) -> dict[str, Any]:
    """The seconds of each call and of the whole process, its peak memory, and the last reduced model.

    Compiled programs are kept in the folder `cache`, or else in an empty one. A process that fails, or takes
    more than `limit` seconds, gives only the reason. `source` is a folder with another version's package.
    """
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.pickle")).write_bytes(pickle.dumps(model))
        environment = os.environ | {"TLMOR_CACHE": cache or folder, "TLMOR_PROGRESS": "off"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        environment |= {"PYTHONPATH": source} if source else {}
        command, start = (
            [sys.executable, __file__, json.dumps(case | {"path": str(path)})],
            time.perf_counter(),
        )
        try:
            run = subprocess.run(command, env=environment, capture_output=True, timeout=limit, text=True)
        except subprocess.TimeoutExpired:
            return {"failure": f"over {limit:g} s"}
    if run.returncode:
        print(run.stderr[-300:], file=sys.stderr)
        return {"failure": "fails"}
    return {"process": time.perf_counter() - start} | json.loads(run.stdout.splitlines()[-1])


def peak_bytes() -> int:
    """The most memory that this process has held. Linux's `ru_maxrss` would count its parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peer(case: dict[str, Any]) -> Callable[[Matrices], Matrices]:
    """pyMOR's IRKA, or in discrete time its balanced truncation, with their defaults and no horizon."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor
    from pymor.reductors.h2 import IRKAReductor

    set_log_levels({"pymor": "ERROR"})
    threadpoolctl.threadpool_limits(case.get("threads"))

    def run(model: Matrices) -> Matrices:
        dt = model.get("dt") or 0
        fom = LTIModel.from_matrices(*(model.get(name) for name in "ABCDE"), sampling_time=dt)
        A, B, C, _, E = (BTReductor if dt else IRKAReductor)(fom).reduce(case["order"]).to_matrices()
        return {"rom": {"A": A, "B": B, "C": C, "E": E, "dt": dt}}

    return run


def lowest_modes(case: dict[str, Any]) -> Callable[[Matrices], Matrices]:
    """Truncation of a structure to its lowest undamped modes, from SciPy's `eigsh` with our sparse solver."""
    import scipy.sparse.linalg

    from tlmor_jax.linalg.solvers import factorise_regular

    shift = -1 / case["horizon"] ** 2  # below the rigid motions of a free structure

    def run(model: Matrices) -> Matrices:
        M, D, K, B, C = (model[name] for name in "MDKBC")
        solve = factorise_regular(K - shift * M, "K").solve
        inverse = scipy.sparse.linalg.LinearOperator(K.shape, lambda x: solve(x[:, None]), dtype=float)
        _, V = scipy.sparse.linalg.eigsh(K, case["order"] // 2, M, shift, OPinv=inverse)
        return {"rom": {"M": V.T @ (M @ V), "D": V.T @ (D @ V), "K": V.T @ (K @ V), "B": V.T @ B, "C": C @ V}}

    return run


def ours(case: dict[str, Any]) -> Callable[[Matrices], Matrices]:
    """One of our methods. Each call starts from the matrices, so it does all the work on the model."""
    import tlmor_jax as tl

    method, order, horizon = getattr(tl, case["method"]), case["order"], case["horizon"]

    def run(model: Matrices) -> Matrices:
        fom = tl.second_order(**model) if "M" in model else tl.LTI(**model)
        if case.get("batch"):
            results = tl.batch(method, fom=fom, order=order, horizon=horizon)
        else:
            results = [
                method(fom, order=order, horizon=T, **case.get("options", {})) for T in np.atleast_1d(horizon)
            ]
        return {"error": results[-1].relative_error, "converged": results[-1].converged}

    return run


def gradient(case: dict[str, Any]) -> Callable[[Matrices], Matrices]:
    """Under `jit`, the gradient in A of the "error" of `reduce`, or of the sum of its "poles"."""
    import jax

    import tlmor_jax as tl

    jax.config.update("jax_enable_x64", True)

    def objective(A: Any, B: Any, C: Any) -> Any:
        result = tl.reduce(tl.LTI(A, B, C), order=case["order"], horizon=case["horizon"])
        return result.relative_error if case["of"] == "error" else result.rom.A.trace()

    program = jax.jit(jax.grad(objective))
    return lambda model: {"size": float(np.linalg.norm(program(*(model[name] for name in "ABC"))))}


def own_loop(case: dict[str, Any]) -> Callable[[Matrices], Matrices]:
    """So many calls of `jit(value_and_grad(cost))` at TL-BT's model. The full model is a constant."""
    import jax

    import tlmor_jax as tl

    jax.config.update("jax_enable_x64", True)
    prepared = []

    def run(model: Matrices) -> Matrices:
        if not prepared:
            fom, horizon = tl.LTI(**model), case["horizon"]
            program = jax.jit(jax.value_and_grad(lambda rom: tl.cost(fom, rom, horizon)))
            prepared.extend([program, tl.tl_bt(fom, case["order"], horizon).rom, tl.h2_norm(fom, horizon)])
        program, rom, norm = prepared
        for _ in range(case["steps"]):
            cost = float(program(rom)[0])
        return {"error": cost**0.5 / norm}

    return run


def adam(case: dict[str, Any]) -> Callable[[Matrices], Matrices]:
    """`minimize` with so many steps of Adam from TL-BT's model, which the first call finds."""
    import optax

    import tlmor_jax as tl

    optimizer, horizon, starts = optax.adam(1e-3), case["horizon"], []

    def run(model: Matrices) -> Matrices:
        if not starts:
            starts.append(tl.tl_bt(tl.LTI(**model), case["order"], horizon).rom)
        result = tl.minimize(tl.LTI(**model), starts[0], horizon, optimizer, case["steps"])
        return {"error": result.history[-2]}  # of the last iterate, which shows the path

    return run


def traced(_: dict[str, Any]) -> Callable[[Matrices], Matrices]:
    """A function of `workloads` under `jit`, and the bytes of its temporaries. The first call compiles it."""
    import jax

    jax.config.update("jax_enable_x64", True)

    @functools.cache
    def prepared(make: Callable[[], Any]) -> tuple[Any, Any]:
        function, arguments = make()
        return jax.jit(function).lower(*arguments).compile(), jax.device_put(arguments)

    def run(model: Matrices) -> Matrices:
        program, arguments = prepared(model["workload"])
        jax.block_until_ready(program(*arguments))
        return {"temporaries": program.memory_analysis().temp_size_in_bytes}

    return run


def main() -> None:
    case = json.loads(sys.argv[1])
    special = {"pymor": peer} | {
        way.__name__: way for way in (lowest_modes, gradient, own_loop, adam, traced)
    }
    method = special.get(case["method"], ours)
    run, seconds = method(case), []
    model = pickle.loads(Path(case["path"]).read_bytes())
    for _ in range(case.get("calls", 1)):
        start = time.perf_counter()
        found = run(model)
        seconds.append(time.perf_counter() - start)
    print(json.dumps(found | {"seconds": seconds, "peak": peak_bytes()}, default=np.ndarray.tolist))


if __name__ == "__main__":
    main()
