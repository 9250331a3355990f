"""Finite bases of one axis, in which the general solver holds a wave.

A basis supplies the matrices of the potential's factors, and estimates the error that comes from
its being finite. `base.py` states the contract, and `problem.py` describes the input from which a
basis is made.
"""
