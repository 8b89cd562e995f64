"""Fine-tuning an agent until it provably never fails in a model of its game."""

from mcg.train.safety._safe import train_safe
