"""Measures the proxy beside nginx, HAProxy and a direct call."""
