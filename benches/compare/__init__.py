"""Measures the proxy beside nginx, HAProxy, a TCP relay and a direct call."""
