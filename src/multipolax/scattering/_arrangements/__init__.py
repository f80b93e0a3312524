"""Where the particles are: anywhere, on a grid, in a planned tree, or on a lattice."""
