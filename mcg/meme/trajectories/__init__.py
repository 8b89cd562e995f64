"""Trajectories: recording, storing and checking the steps of a game."""

from mcg.meme.trajectories._header import Header, make_header
from mcg.meme.trajectories._recorder import Recorder
from mcg.meme.trajectories._rows import from_row
from mcg.meme.trajectories._trajectory import Trajectory

__all__: list[str] = []
