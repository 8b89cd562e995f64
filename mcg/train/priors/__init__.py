"""Training a small language model on a user's own text, for use as a prior."""

from mcg.train.priors._prior import train_prior
