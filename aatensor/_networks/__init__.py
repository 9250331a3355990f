"""Tensor networks: states, operators, sweeps, TDVP, DMRG and their local solvers.

A wave is a dense array or a tensor train (MPS), and an operator is an operator train (MPO). The
general solver supplies both as plain tensors. Nothing here knows of a box or a mass, or of how the
user's tolerance is shared out.
"""
