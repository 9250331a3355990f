"""The lowest eigenstates: where to start, and how to grow the bases until they hold them."""
