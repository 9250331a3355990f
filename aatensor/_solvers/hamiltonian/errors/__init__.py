"""The measurement of errors, and their account against the tolerance.

Nothing here may import the code that plans steps, grids or bases. A poor plan then costs time, and
never hides an error.
"""
