"""The facade: sending, receiving, broadcasting and watching whole messages in a loaded game."""

from mcg.games._game import Game, load
from mcg.games._playing import Step
from mcg.games._receive import UndeliveredError, receive

__all__ = ["Step"]
