"""Potentials and operators, their builders, and the tensor train (MPO) that a solver makes of
one."""
