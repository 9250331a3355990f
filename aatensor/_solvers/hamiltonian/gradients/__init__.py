"""Gradients of runs and of eigenstates, by the adjoint method. No step knows of them."""
