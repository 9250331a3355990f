"""The one table of the features that the general solver cannot combine.

A solver's `System` holds some features, and a call adds others, such as a source. Whichever code
learns of a feature calls the ``admit`` of the system or of its `Problem`, which looks the pairs up
here.
"""

from collections.abc import Collection
from typing import Literal, TypeAlias

from ...._operators.nonlinearity import MOST_AXES

Feature: TypeAlias = Literal[
    "nonlinearity",
    "levels",
    "given bases",
    "baths",
    "source",
    "atol",
    "given steps",
    "steps of the axes",
    "many axes",
    "ranks of a run",
    "eigenstates",
    "exchange",
    "gradient of a run",
    "gradient of a state",
]

_REFUSED: dict[tuple[Feature, Feature], tuple[type[Exception], str]] = {
    ("atol", "given steps"): (
        ValueError,
        "with atol the solver must be free to refine its steps; leave out dt and h",
    ),
    ("baths", "nonlinearity"): (ValueError, "a nonlinearity cannot be given with baths"),
    ("baths", "given bases"): (
        ValueError,
        "baths cannot be given with a Hamiltonian from cores on continuous axes; make it on Levels",
    ),
    ("baths", "eigenstates"): (
        ValueError,
        "a system with baths has no ground state or eigenstates; find them with a solver that has "
        "no baths, or let a run relax",
    ),
    ("baths", "steps of the axes"): (ValueError, "with baths, h must be one number for all axes"),
    ("levels", "source"): (TypeError, "a source cannot be given with coupled levels"),
    ("given bases", "source"): (
        TypeError,
        "a source cannot be given with a Hamiltonian from cores on continuous axes; make both on "
        "Levels",
    ),
    ("nonlinearity", "levels"): (ValueError, "a nonlinearity cannot be given with levels"),
    ("nonlinearity", "source"): (TypeError, "a source cannot be given with a nonlinearity"),
    ("nonlinearity", "many axes"): (
        ValueError,
        f"a nonlinearity needs a box of 1 to {MOST_AXES} axes, but this has {{}}",
    ),
    ("nonlinearity", "ranks of a run"): (
        ValueError,
        "a run with a nonlinearity holds the wave on a whole grid, and takes no max_rank; leave it "
        "out, and truncate the result",
    ),
    ("nonlinearity", "eigenstates"): (
        ValueError,
        "a nonlinear equation has no orthonormal eigenstates; use ground_state, with "
        'symmetry="odd" for the lowest odd one',
    ),
    ("nonlinearity", "exchange"): (
        ValueError,
        "symmetry={!r} is for particles, and cannot be given with a nonlinearity",
    ),
    ("nonlinearity", "gradient of a run"): (
        TypeError,
        "a run with a nonlinearity has no gradient; detach its inputs, or use torch.no_grad()",
    ),
    ("nonlinearity", "gradient of a state"): (
        RuntimeError,
        "the ground state of a condensate has no gradient; only its energy has one",
    ),
}
"""For each pair of features that cannot be combined, the type and the message of the error."""


def check_combination(features: Collection[Feature], detail: object) -> None:
    """Raise an error if two of the `features` cannot be combined. Its message may show `detail`."""
    for pair, (kind, message) in _REFUSED.items():
        if all(feature in features for feature in pair):
            raise kind(message.format(detail))
