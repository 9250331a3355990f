"""The two public solvers, and the states, records, checkpoints and energies that they return."""
