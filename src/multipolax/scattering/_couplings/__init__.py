"""How waves pass between particles: the protocol in `protocol.py`, and a file for each way."""
