"""What the solver's options and the request come to, for straight and curved paths alike."""

from typing import NamedTuple

from jaxpath._solvers.predictor_corrector.margins import Columns
from jaxpath._solvers.predictor_corrector.schedule import Schedule
from jaxpath._solvers.predictor_corrector.walk import Limits, Walk


class Plan(NamedTuple):
    columns: Columns
    schedule: Schedule
    limits: Limits
    start: Walk
    has_ridge: bool
    capacity: int  # the most active coefficients in traced code
    max_points: int
