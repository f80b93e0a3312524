"""Sums of outgoing waves over a lattice, by Ewald's method."""
