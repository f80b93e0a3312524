"""Waves at points, the expansions of sources, and far fields."""
