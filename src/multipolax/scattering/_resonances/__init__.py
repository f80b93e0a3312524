"""The poles of a response in complex k."""
