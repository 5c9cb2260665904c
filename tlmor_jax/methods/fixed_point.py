"""The loop around `kernel.irka`: the paper's stopping rule, and safeguards that move no fixed point."""

import math

import numpy as np
import scipy

from tlmor_jax.kernel import irka as kernel
from tlmor_jax.methods.problem import Outcome, Problem
from tlmor_jax.methods.realisations import balanced_form, modal_form
from tlmor_jax.methods.result import Status
from tlmor_jax.programs import Call, Task
from tlmor_jax.response.dense import Dense, norm

TOLERANCE, MAX_STEPS = 1e-8, 300
"""The paper's stopping rule, and several times the steps that its examples need."""

STEEP = 8.0
"""A mode that grows by more than exp(STEEP) swamps the others unless it has its own state."""

WILD = 300.0
"""A mode that grows by more than exp(WILD) is about to overflow its Gramian, and is mirrored."""

PATIENCE = 40
"""After this many steps in which the poles did not settle further, the iteration is damped more.

Algorithm 1 takes some thirty steps to leave a fixed point that repels it. Damping sooner holds it there.
"""

INERTIAS = 0.0, 0.5, 0.75, 0.9

JITTER = 1e-5
"""Poles that have settled to this, and then no further, are being moved by rounding."""

MAX_SPEEDUP = 1e6
"""An iterate a million times faster than the full model means that the projection has broken down."""


def _change(old: np.ndarray, new: np.ndarray) -> float:
    """The relative change of the poles, matched one to one. Poles far below 1/T count as zero."""
    distance = abs(old[:, None] - new)
    return norm(distance[scipy.optimize.linear_sum_assignment(distance)]) / max(norm(new), 1e-6)


def iterate(
    problem: Problem, start: Dense, tol: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> Task[Outcome]:
    """Iterate from `start` to a fixed point, or else return the best iterate."""
    problem.progress.stage = "IRKA" if problem.endless else "TL-IRKA"
    steep, wild = (0.0, 0.0) if problem.endless else (STEEP, WILD)
    nothing = np.zeros((problem.size, len(start[0])))
    state, poles = kernel.Iterate(start, nothing, nothing), np.linalg.eigvals(start[0])
    seen: list[tuple[float, Dense]] = []
    status, least, idle, inertias = Status.STALLED, math.inf, 0, list(INERTIAS)
    while True:
        rom = state.rom if poles.real.max() < steep else modal_form(state.rom, mirror_above=wild)
        if abs(poles).max() > MAX_SPEEDUP * 2.0**problem.response.levels:
            break
        arguments = problem.ladders.deep_enough(rom[0]), state._replace(rom=rom), np.float64(inertias[0])
        state, cost = yield Call(kernel.step, arguments)
        seen.append((math.sqrt(abs(cost)), rom))
        problem.offer(Outcome(rom, status, len(seen)), seen[-1][0])
        if not all(np.isfinite(M).all() for M in state.rom):
            break
        old, poles = poles, np.linalg.eigvals(state.rom[0])
        change = _change(old, poles) / (1 - inertias[0])
        least, idle = (change, 0) if change < 0.9 * least else (least, idle + 1)
        problem.progress.fraction = len(seen) / max_steps
        if change < tol:
            status = Status.FIXED_POINT if poles.real.max() < wild else Status.STALLED
            break
        if len(seen) == max_steps or (idle >= PATIENCE / 2 and max(least, change / 100) < JITTER):
            status = Status.MAX_STEPS if len(seen) == max_steps else Status.PRECISION_LIMIT
            break
        if idle >= PATIENCE and inertias[1:]:
            least, idle, inertias = math.inf, 0, inertias[1:]

    rom = balanced_form(state.rom)
    if status != Status.FIXED_POINT or problem.error(rom) > 1:  # worse than no model at all
        status = Status.STALLED if status == Status.FIXED_POINT else status
        finalists = (balanced_form(rom) for _, rom in sorted(seen, key=lambda entry: entry[0])[:2])
        rom = min(start, rom, *finalists, key=problem.error)
    return Outcome(rom, status, len(seen), (*(error for error, _ in seen), problem.error(rom)))
