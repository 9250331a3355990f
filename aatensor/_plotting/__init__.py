"""Plots and animations of functions and observables.

matplotlib is imported only when something is drawn.
"""
