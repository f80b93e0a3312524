"""Rotation of expansions."""
