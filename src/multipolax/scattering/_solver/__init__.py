"""The linear system of a cluster, its solvers and its implicit derivative."""
