"""One class for each way to take a time step, behind the contract in `base`."""
