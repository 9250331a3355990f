"""Linear algebra of tensor trains in complex128.

tntorch holds our coefficients but cannot do this work: it rounds complex trains without
conjugating (an error of order 1, with no warning), rounds a train of norm below 1e-13 to
zero, and takes inner products without a conjugate. Nor does it know the metric of a basis.
"""
