"""What can be observed of a solved cluster."""
