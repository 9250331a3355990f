"""Potentials and their builders, and the train that a solver makes of one."""
