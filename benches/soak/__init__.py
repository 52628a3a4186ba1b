"""Steady POSTs with 2 s tokens, while the source, token endpoint and upstream misbehave."""
