"""The priors package."""
