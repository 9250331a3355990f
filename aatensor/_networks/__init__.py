"""Tensor networks: states, operators, sweeps, TDVP, DMRG and their local solvers.

Tensors go in and come out. Nothing here knows a box, a mass or a share of a tolerance.
"""
