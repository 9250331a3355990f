"""The observables: what physicists measure on a wave function.

Each observable first normalises the state, however large or small its norm is. The argument
``over`` is a box to which the state is restricted. Masses and ``hbar`` default to those of the
solver that made the state; for a function that no solver made they default to 1/2 and 1. Given an
`Evolution`, or any list of states, an observable returns a result whose first index is the time.
"""
