"""Equivalent currents on a spheroid or a cylinder, and the fields that they radiate."""
