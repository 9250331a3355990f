"""One axis, one equation: Gaussians taken to a later time in closed form."""
