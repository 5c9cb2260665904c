"""Where each public name is defined. `tlmor_jax.__all__` lists them, and imports this on first use."""

from tlmor_jax import examples, plot
from tlmor_jax.analysis.bounds.lower_bound import lower_bound
from tlmor_jax.analysis.conditions.deviations import deviations
from tlmor_jax.analysis.conditions.optimality import optimality, wilson_gradients
from tlmor_jax.analysis.norms import cost, gramians, h2_error, h2_norm
from tlmor_jax.analysis.simulation.lift import lift
from tlmor_jax.analysis.simulation.responses import impulse, simulate, step
from tlmor_jax.batching.batch import batch
from tlmor_jax.compression.compress import compress
from tlmor_jax.driver.result import Interrupted, Result
from tlmor_jax.io import load, load_samples, save, to_cauer, to_spice
from tlmor_jax.kernel.status import Status
from tlmor_jax.methods.check import check
from tlmor_jax.methods.fit import fit
from tlmor_jax.methods.irka import irka, tl_irka
from tlmor_jax.methods.minimize import minimize
from tlmor_jax.methods.reduce import reduce
from tlmor_jax.methods.reduce_family import reduce_family
from tlmor_jax.methods.tl_bt import tl_bt
from tlmor_jax.models.exchange import as_lti, to_control, to_pymor, to_scipy, to_tuple
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.samples import Samples
from tlmor_jax.models.second_order import second_order
from tlmor_jax.runtime import ConvergenceWarning
