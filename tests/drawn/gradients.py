"""The drawn problems that ask for a gradient, each timed against its value alone."""

import itertools
import time
import warnings
from dataclasses import replace
from functools import cache

from routes import forced

import aatensor as aa

from . import judge, selection, translate
from .compose import compose

COST, SPARE_SECONDS = 10, 1.0
"""A gradient should take at most the first number times as long as its value, plus the second."""


@cache
def _index(seed, number):
    """The index in the whole series of the gradient with this `number`."""
    indices = itertools.count(_index(seed, number - 1) + 1 if number else 0)
    return next(index for index in indices if compose(seed, index, 0).task == "gradient")


def draw(seed, number):
    return selection.draw(seed, _index(seed, number))


def trial(seed, number, cache=None):
    """As `judge.trial`, with the seconds that the gradient may take."""
    for earlier in range(number):
        _index(seed, earlier)
    index = _index(seed, number)
    outcome, problem = judge.trial(seed, index, cache), selection.draw(seed, index, cache)
    with warnings.catch_warnings(), forced(judge.route_of(problem, index)):
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        (value,) = (term.coefficient for term in problem.potential + problem.data if term.varied)
        aa.expectation(
            translate.run(problem, value), translate.product(problem, problem.observable)
        )
    return replace(outcome, allowed=COST * (time.perf_counter() - start) + SPARE_SECONDS)
