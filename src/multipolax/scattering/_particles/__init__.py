"""Particles: the protocol in `protocol.py`, its public face `TMatrix`, and a file for each kind."""
