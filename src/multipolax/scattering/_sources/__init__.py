"""Incident waves: the protocol in `protocol.py`, and a file for each kind."""
