"""The lowest eigenstates of a Hamiltonian, and the ground state of a condensate.

`lowest.py` is the entry. It chooses among Fourier grids (`on_grids.py`), the diagonalisation of one
axis, DMRG (`by_dmrg.py`) and a descent of the nonlinear energy (`condensate.py`).
"""
