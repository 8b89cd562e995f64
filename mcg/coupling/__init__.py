"""The coupling package."""
