"""The return that a run aims for: measuring it, steering to it and confirming it."""

from mcg.train.goals._calibration import calibrate
from mcg.train.goals._goal import Goal, margin
from mcg.train.goals._measurement import (
    MAX_EPISODE_STEPS,
    Budget,
    Measurement,
    measure,
    random_play,
    sampled_play,
)
from mcg.train.goals._tuner import Round, Tuner, Verdict
