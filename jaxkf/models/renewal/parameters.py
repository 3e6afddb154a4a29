"""What is learned for each location, and the forms that its R and its noise may take.

A wide prior on every parameter never lets a simple truth be simple: some roughness or some
overdispersion always remains, and widens the intervals. So each form switches some of them off,
and the data weigh the forms.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logit


class Parameters(NamedTuple):
    """One set of parameters, or arrays of many.

    Attributes:
        walk: The standard deviation of log R's random daily step.
        swing: The standard deviation of its slope, which rises and falls in waves.
        wave_days: The usual length of a wave.
        wave_memory: The days over which a wave loses its course.
        jump_chance: The daily chance that R jumps.
        jump_size: The usual size of a jump in log R, up or down.
        reversion: The share of log R that fades each day.
        dispersion: A day's count of mean m has variance m (1 + clustering) + dispersion m².
        clustering: See `dispersion`.
        feedback: How far a surprise in the count is a surprise in infections, from 0 to 1.
        outlier_chance: The chance that a report is far off, as on a holiday.
    """

    walk: Any
    swing: Any
    wave_days: Any
    wave_memory: Any
    jump_chance: Any
    jump_size: Any
    reversion: Any
    dispersion: Any
    clustering: Any
    feedback: Any
    outlier_chance: Any


_NEVER = 1e-12
_SWITCHED_OFF = Parameters(*[_NEVER] * len(Parameters._fields))._replace(
    wave_days=60, wave_memory=15, jump_size=0.6, feedback=1 - 1e-9
)
# The most that each share can be; 0 for other parameters. Jumps that came more often, or faded
# faster, would stand in for the noise of erratic reports.
_MOST = np.array(
    Parameters(*[0] * len(Parameters._fields))._replace(
        jump_chance=0.08, reversion=0.1, feedback=1, outlier_chance=0.5
    )
)
_MOST_MIXED_JUMPS = 0.015
# Shorter waves would take up what is left of a weekday pattern.
_LEAST = np.where(np.array(Parameters._fields) == "wave_days", 14, 0)

# Each has a prior chance, and for each of its parameters a median and a standard deviation on the
# log or logit scale.
_Choices = dict[str, tuple[float, dict[str, tuple[float, float]]]]
COURSES: _Choices = {
    "walk": (0.57, {"walk": (0.08, 0.6)}),
    "waves": (0.15, {"swing": (0.03, 0.9), "wave_days": (60, 0.7), "wave_memory": (40, 1.5)}),
    "steps": (0.1, {"jump_chance": (0.025, 1.0), "jump_size": (0.65, 0.5)}),
    "mixed": (
        0.18,
        {
            "walk": (0.055, 1.0),
            "swing": (0.012, 1.0),
            "wave_days": (70, 0.7),
            "wave_memory": (15, 1.0),
            "jump_chance": (0.004, 1.2),
            "reversion": (0.025, 1.2),
        },
    ),
}
NOISES: _Choices = {
    "Poisson": (0.3, {}),
    "spread": (0.27, {"dispersion": (0.03, 2.0), "clustering": (0.1, 2.5)}),
    "reports": (
        0.43,
        {
            "dispersion": (0.03, 2.0),
            "clustering": (0.5, 2.2),
            "feedback": (0.1, 2.0),
            "outlier_chance": (0.003, 1.5),
        },
    ),
}


class Form(NamedTuple):
    """A course of R with a kind of noise. Its `size` free parameters have standard scores."""

    course: str
    noise: str
    chance: float
    most: Float[np.ndarray, " parameter"]
    centre: Float[np.ndarray, " parameter"]
    spreads: Float[np.ndarray, "score parameter"]

    @classmethod
    def of(cls, course: str, noise: str) -> "Form":
        """From a key of `COURSES` and one of `NOISES`."""
        priors = COURSES[course][1] | NOISES[noise][1]
        medians = np.array(_SWITCHED_OFF._replace(**{name: priors[name][0] for name in priors}))
        most = _MOST.copy()
        if course == "mixed":
            most[Parameters._fields.index("jump_chance")] = _MOST_MIXED_JUMPS
        centre = np.where(most, logit(medians / np.where(most, most, 1)), np.log(medians - _LEAST))
        spreads = np.diag([priors.get(name, (0, 0))[1] for name in Parameters._fields])
        chance = COURSES[course][0] * NOISES[noise][0]
        return cls(course, noise, chance, most, centre, spreads[spreads.any(axis=1)])

    @property
    def size(self) -> int:
        """How many parameters are free."""
        return len(self.spreads)

    def values(
        self, scores: Float[np.ndarray, "*set score"]
    ) -> Float[np.ndarray, "*set parameter"]:
        """The parameters at these standard scores of their priors."""
        scaled = self.centre + scores @ self.spreads
        return np.where(self.most, self.most / (1 + np.exp(-scaled)), _LEAST + np.exp(scaled))


# A jump's standard deviation about its usual size, as a share of that. If jumps could as well be
# tiny, they would widen the interval of every steady stretch.
JUMP_SCATTER = 0.45
FORMS = tuple(itertools.starmap(Form.of, itertools.product(COURSES, NOISES)))


def daily_size(parameters: Any, usual: Any) -> Any:
    """The negative binomial's size for one day's count."""
    return 1 / (parameters.dispersion + parameters.clustering / (usual + 1))


def wave(parameters: Parameters) -> tuple[Any, Any, Any, Any]:
    """The slope as an autoregression: its two weights, its correlation, and its step's variance."""
    kept = parameters.wave_memory / (1 + parameters.wave_memory)
    first, second = 2 * kept * np.cos(2 * np.pi / parameters.wave_days), -(kept**2)
    correlation = first / (1 - second)
    return first, second, correlation, parameters.swing**2 * (1 - second**2) * (1 - correlation**2)
