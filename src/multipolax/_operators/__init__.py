"""The engine that the three equations share: kernels, their tiling and their derivative rules."""
