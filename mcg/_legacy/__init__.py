"""Reading what earlier releases stored, with a module for each kind. Only loaders call it."""
