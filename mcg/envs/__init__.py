"""Gymnasium and PettingZoo environments, and the loop that plays an agent in one."""

import lazy_loader

__all__ = ["ActuatorNoise", "GameSpec", "MarkovCodingGame", "find_game", "parallel_env", "register"]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
