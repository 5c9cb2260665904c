"""A process with two CPU devices that runs a batch, alone or with a peer at `address`."""

import json
import math
import sys

import jax

import tlmor_jax as tl
from tests.batching.test_batch import FOM, HORIZONS
from tlmor_jax.runtime.devices import device
from tlmor_jax.runtime.programs import Compiled


def main(address=None, rank=None):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    if address:
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    jax.config.update("jax_default_device", "cpu")  # a choice, so that the cases go to its devices
    devices, call = set(), Compiled.__call__
    Compiled.__call__ = lambda *arguments: devices.add(device()) or call(*arguments)
    errors = [result.relative_error for result in tl.batch(tl.tl_irka, fom=FOM, order=6, horizon=HORIZONS)]
    report = {"errors": errors, "devices": len(devices)}
    try:
        tl.batch(tl.tl_irka, fom=[tl.LTI(-1, 1, 1), tl.LTI(1, 1, 1)], order=1, horizon=math.inf)
    except ValueError as error:
        report["failure"] = str(error)
    print(json.dumps(report), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
