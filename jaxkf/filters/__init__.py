"""Filters, smoothers and samplers: pure functions of arrays that work under jit, grad and vmap."""

from jaxkf.filters.adaptive import (
    AdaptiveBelief,
    AdaptiveFiltered,
    AdaptiveModel,
    adaptive_filter,
    adaptive_start,
)
from jaxkf.filters.conditional import conditional_model
from jaxkf.filters.diffuse import diffuse_filter, diffuse_smoother
from jaxkf.filters.gpb2 import gpb2_filter, switching_predict
from jaxkf.filters.grid import GridBelief, GridFiltered, GridModel, grid_filter
from jaxkf.filters.imm import gpb1_filter, imm_filter
from jaxkf.filters.kalman import (
    extended_filter,
    kalman_filter,
    kalman_predict,
    kalman_step,
    unscented_filter,
)
from jaxkf.filters.likelihood import log_likelihood
from jaxkf.filters.moments import Moments
from jaxkf.filters.moving import fir_filter, running_variance_filter
from jaxkf.filters.parallel import parallel_filter, parallel_smoother
from jaxkf.filters.particles import ensemble_filter, particle_filter
from jaxkf.filters.sampling import sample_path, sample_posterior
from jaxkf.filters.shared_curve import shared_curve_log_likelihood
from jaxkf.filters.smoothers import (
    extended_smoother,
    kalman_smoother,
    kim_smoother,
    unscented_smoother,
)
from jaxkf.filters.square_root import square_root_filter, square_root_smoother
from jaxkf.filters.steady_state import SteadyState, solve_riccati, steady_state_filter
from jaxkf.filters.timeline import time_slice
from jaxkf.filters.transforms import SigmaPoints
from jaxkf.filters.types import (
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

__all__ = [
    "AdaptiveBelief",
    "AdaptiveFiltered",
    "AdaptiveModel",
    "Filtered",
    "Gaussian",
    "GridBelief",
    "GridFiltered",
    "GridModel",
    "LinearModel",
    "Mixture",
    "Moments",
    "NonlinearModel",
    "Predicted",
    "Sampled",
    "SigmaPoints",
    "Smoothed",
    "SteadyState",
    "SwitchingModel",
    "adaptive_filter",
    "adaptive_start",
    "conditional_model",
    "diffuse_filter",
    "diffuse_smoother",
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
    "running_variance_filter",
    "sample_path",
    "sample_posterior",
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
