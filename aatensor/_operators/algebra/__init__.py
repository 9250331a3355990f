"""`Operator`: from the formula that the user writes to an MPO, and its action on waves.

`operator.py` has the public class, which holds a sum of monomials (`formula.py`). `weak.py`
integrates that sum by parts, `assembly.py` makes tensor trains of the result, and `action.py`
applies them to waves.
"""
