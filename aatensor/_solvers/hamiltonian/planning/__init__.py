"""The choice of routes, steps, grids and bases.

The code here may use any rule of thumb, because the folder ``errors`` measures what comes of it.
"""
