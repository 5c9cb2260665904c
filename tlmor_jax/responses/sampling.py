"""Values of an impulse response, from its stored propagators."""

import numpy as np

from tlmor_jax.kernel.exponential import double, first_states
from tlmor_jax.responses.dense import Response


def sample(response: Response, times: np.ndarray) -> np.ndarray:
    """h(t) = C exp(At) B for times in [0, T], with shape time × output × input.

    The binary digits of t say which propagators lead to it, and a Taylor series covers what is left.
    """
    if response.is_wide:
        return sample(response.dual, times).swapaxes(1, 2)
    (A, B, C), time, digits = response.model, response.time, []
    if time.discrete:
        counts, F = np.round(times / time.dt).astype(int), time.dt * A
        for bit in range(int(counts.max()).bit_length()):
            digits.append((counts >> bit & 1 == 1, F := double(F) if bit else F))
        states = np.tile(B.T, (len(times), 1, 1))
    else:
        left = times / time.horizon
        for level in range(1, response.levels + 1):
            digits.append((2 * left >= 1, response.step(level)))
            left = 2 * left - digits[-1][0]
        states = first_states(A, B, time.at(response.levels), left).transpose(1, 2, 0).copy()
    for chosen, F in digits:
        rows = states[chosen].reshape(-1, len(A))
        states[chosen] = (rows + rows @ F.T).reshape(-1, *states.shape[1:])
    return (states @ C.T).swapaxes(1, 2)
