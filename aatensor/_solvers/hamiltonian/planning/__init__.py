"""The choice of routes, steps, grids and bases.

`routes.py` chooses between Fourier grids and bases. `segments.py` and `windows.py` plan a run on
grids; `growth.py` and `work.py` plan the sizes of bases. The code here may use any rule of thumb,
because what the user is told comes from the measurements in the folder ``errors``, which do not
depend on those rules.
"""
