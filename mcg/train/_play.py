"""`mcg.train.play`, which lives beside the rollout loop."""

from mcg.envs import play

__all__ = ["play"]
