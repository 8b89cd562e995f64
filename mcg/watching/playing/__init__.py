"""Playing a game so that given uniform variates choose the actions."""

from mcg.watching.playing._broadcaster import (
    Broadcaster,
    broadcast_variates,
    drawn_seed,
    new_broadcaster,
)
from mcg.watching.playing._seen_steps import SeenStep, View, identify, play_variates, screen_of
from mcg.watching.playing._simulation import Clip, Simulated, held_out_steps, simulate, targets

__all__: list[str] = []
