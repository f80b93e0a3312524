"""The engine that the three equations share.

In each subpackage `calls.py` checks the input, `operator.py` (for fields, `waves.py`) holds the
derivative rules, and the other files are kernels.
"""
