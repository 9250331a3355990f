"""The Gross-Pitaevskii equation: its own term, its steps, and its ground state."""
