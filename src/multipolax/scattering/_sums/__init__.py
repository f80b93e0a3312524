"""The product with W in the host medium, summed over pairs, a grid, a tree or a lattice."""
