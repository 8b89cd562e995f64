"""A body on springs that walks in a circle, shaken by a signal at 50 Hz, and its motion capture."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

_SUBSTEPS = 10
_MIXING = np.random.default_rng(0).standard_normal((3, 7))


def capture(signal, seed=0, rate=120, speed=1.0, start=0.5, deviation=1.0):
    """Return a log of the pose and one joint. `speed` is that of the controller's clock."""
    rng = np.random.default_rng(seed)
    forces = (deviation * signal @ _MIXING).repeat(_SUBSTEPS, axis=0)
    clock = np.arange(len(forces)) / (50 * _SUBSTEPS)
    gait = 0.02 * np.sin(2 * np.pi * 2.1 * clock[:, None] + np.arange(7))
    sway = gait + lfilter([1e-4], [1, -1.9, 0.905], forces, axis=0)
    times = np.arange(0, (clock[-1] - start) / speed, 1 / rate)
    seen = np.column_stack([np.interp(start + speed * times, clock, each) for each in sway.T])
    seen += 1e-3 * rng.standard_normal(seen.shape)
    heading = Rotation.from_euler("z", 0.3 * times[:, None] + rng.uniform(0, 7))
    places = heading.apply(seen[:, :3] + np.array([0, -2, 0.3]))
    turns = (heading * Rotation.from_rotvec(seen[:, 3:6])).as_quat()
    titles = ["time", "tx", "ty", "tz", "qx", "qy", "qz", "qw", "knee"]
    return pd.DataFrame(np.column_stack([times, places, turns, seen[:, 6]]), columns=titles)


def write_tum(log, path):
    np.savetxt(path, log.iloc[:, :8], "%.6f")
    return path
