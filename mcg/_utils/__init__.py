"""Plumbing that every package may use. Each module is imported by itself, as some are slow."""
