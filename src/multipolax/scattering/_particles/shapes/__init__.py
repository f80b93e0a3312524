"""Bodies that are not spheres: the protocol in `surface.py`, and a file for each shape."""
