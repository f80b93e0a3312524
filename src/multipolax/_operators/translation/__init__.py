"""Translation: onto the z axis by a rotation, along it, and back."""
