"""Filters, smoothers and samplers: pure functions of arrays that work under jit, grad and vmap.

Nothing here knows of epidemics, dates or pandas. It imports no other layer but `_runtime`.
"""

from jaxkf.filters.core.timeline import time_slice
from jaxkf.filters.core.transforms import SigmaPoints, angle_residual
from jaxkf.filters.core.types import (
    Filtered,
    Gaussian,
    LinearModel,
    Mixture,
    NonlinearModel,
    Predicted,
    Sampled,
    Smoothed,
    SwitchingModel,
)
from jaxkf.filters.counts.families import Binomial, NegativeBinomial, Poisson, StudentT
from jaxkf.filters.counts.filter import count_filter
from jaxkf.filters.counts.results import CountDraws, CountFiltered, CountSmoothed
from jaxkf.filters.counts.simulation import sample_counts
from jaxkf.filters.counts.smoother import (
    count_log_likelihood,
    count_smoother,
    sample_count_posterior,
)
from jaxkf.filters.gaussian.conditional import conditional_model
from jaxkf.filters.gaussian.continuous import discretise
from jaxkf.filters.gaussian.diffuse import diffuse_filter, diffuse_smoother
from jaxkf.filters.gaussian.kalman import (
    extended_filter,
    kalman_filter,
    kalman_predict,
    kalman_step,
    unscented_filter,
)
from jaxkf.filters.gaussian.moving import fir_filter, running_variance_filter
from jaxkf.filters.gaussian.parallel import parallel_filter, parallel_smoother
from jaxkf.filters.gaussian.shared_curve import shared_curve_log_likelihood
from jaxkf.filters.gaussian.smoothers import (
    extended_smoother,
    kalman_smoother,
    unscented_smoother,
)
from jaxkf.filters.gaussian.square_root import square_root_filter, square_root_smoother
from jaxkf.filters.gaussian.steady_state import SteadyState, solve_riccati, steady_state_filter
from jaxkf.filters.likelihood import log_likelihood
from jaxkf.filters.monte_carlo.particles import ensemble_filter, particle_filter, particle_smoother
from jaxkf.filters.monte_carlo.posterior import sample_posterior, sample_switching_posterior
from jaxkf.filters.monte_carlo.sampling import sample_path
from jaxkf.filters.online.adaptive import (
    AdaptiveBelief,
    AdaptiveFiltered,
    AdaptiveModel,
    adaptive_filter,
    adaptive_start,
)
from jaxkf.filters.online.grid import GridBelief, GridFiltered, GridModel, grid_filter
from jaxkf.filters.online.moments import Moments
from jaxkf.filters.switching.gpb2 import gpb2_filter, switching_predict
from jaxkf.filters.switching.imm import gpb1_filter, imm_filter
from jaxkf.filters.switching.kim import kim_smoother

__all__ = [
    "AdaptiveBelief",
    "AdaptiveFiltered",
    "AdaptiveModel",
    "Binomial",
    "CountDraws",
    "CountFiltered",
    "CountSmoothed",
    "Filtered",
    "Gaussian",
    "GridBelief",
    "GridFiltered",
    "GridModel",
    "LinearModel",
    "Mixture",
    "Moments",
    "NegativeBinomial",
    "NonlinearModel",
    "Poisson",
    "Predicted",
    "Sampled",
    "SigmaPoints",
    "Smoothed",
    "SteadyState",
    "StudentT",
    "SwitchingModel",
    "adaptive_filter",
    "adaptive_start",
    "angle_residual",
    "conditional_model",
    "count_filter",
    "count_log_likelihood",
    "count_smoother",
    "diffuse_filter",
    "diffuse_smoother",
    "discretise",
    "ensemble_filter",
    "extended_filter",
    "extended_smoother",
    "fir_filter",
    "gpb1_filter",
    "gpb2_filter",
    "grid_filter",
    "imm_filter",
    "kalman_filter",
    "kalman_predict",
    "kalman_smoother",
    "kalman_step",
    "kim_smoother",
    "log_likelihood",
    "parallel_filter",
    "parallel_smoother",
    "particle_filter",
    "particle_smoother",
    "running_variance_filter",
    "sample_count_posterior",
    "sample_counts",
    "sample_path",
    "sample_posterior",
    "sample_switching_posterior",
    "shared_curve_log_likelihood",
    "solve_riccati",
    "square_root_filter",
    "square_root_smoother",
    "steady_state_filter",
    "switching_predict",
    "time_slice",
    "unscented_filter",
    "unscented_smoother",
]
