"""Functions of many variables: `SeparatedFunction`, its formats, and its operations.

Users hold a `SeparatedFunction` (`separated.py`), in CP or tensor-train format. Inside it is an
`Expansion` (`expansion.py`), which is a sum of `Term` objects (`term.py`). Most other files
implement one operation on expansions or terms, and `construction/` builds terms from user input.
"""
