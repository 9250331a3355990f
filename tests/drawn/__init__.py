"""Random problems for the general solver, with dense references that owe it nothing.

``draw(seed, index)`` gives a problem, which prints as its formula. ``trial(seed, index)`` solves it
and tells how far the answer is from the reference.

A new word goes in `vocabulary`, and `compose` says when it is used. If it is a new kind of term,
`problem` describes it, `dense` applies it for the reference, and `translate` hands it to aatensor.
`matter` draws atoms, identical particles and condensates, whose references are of other kinds.
`many` draws oscillators on up to 30 axes, whose levels are known exactly. `gradients` picks out
the gradients, and times them.
"""

from .judge import Outcome, trial
from .problem import Problem
from .selection import draw

__all__ = ["Outcome", "Problem", "draw", "trial"]
