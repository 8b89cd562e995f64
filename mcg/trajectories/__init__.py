"""Trajectories: recording, storing and checking the steps of a game."""

from mcg.trajectories._header import Header, make_header
from mcg.trajectories._recorder import Recorder
from mcg.trajectories._rows import from_row
from mcg.trajectories._trajectory import Trajectory

__all__: list[str] = []
