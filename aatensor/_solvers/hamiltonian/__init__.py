"""The solver for any Hamiltonian: the control of a run and of an eigensolve, and their judge."""
