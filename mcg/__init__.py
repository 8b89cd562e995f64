"""Markov coding games: messages carried by the actions of an agent that still plays well."""
