"""Make a newly built term into a function, with its first error estimate.

Every constructor of data ends in `as_data`, which gathers the errors of the bases into the
function's *account*, its list of estimated relative errors. Data on the whole space are sampled
only in a box, their *window*, and are zero outside it. What is cut off there is an error too.
"""

from dataclasses import replace

from torch import Tensor

from ..._accuracy import Account
from ..._bases.base import Basis
from ..._domains.box import BoxDomain
from ..._inputs.arrays import TINY
from ..._linalg.scaled import magnitude, norm
from .. import error_rules
from ..expansion import Expansion, PendingAccount
from ..sensitivity import sensitivities
from ..term import Term

_WINDOW_FLOOR = 1e-13
"""A relative value below this at the end of a window does not count as cut off, since it may be the
rounding error of the data's polynomial series."""
WINDOW = "the window cuts the data off; widen it"


def as_data(term: Term, box: BoxDomain, errors: Account | None = None) -> Expansion:
    """Return the function of one `term`, with the errors of its bases and any further `errors`."""
    term = term if box.bounded else _with_window_errors(term, box)
    entries = (e._replace(axis=j) for j, b in enumerate(term.bases) for e in b.errors.entries)
    data = Expansion((term,), box, Account([*entries, *(errors.entries if errors else ())]))
    if term.trains == 1:
        return data
    return replace(data, account=PendingAccount(error_rules.of_data, data))


def _with_window_errors(term: Term, box: BoxDomain) -> Term:
    """Return `term`, with an error on each basis that has not died out at its window's ends."""

    def is_cut(basis: Basis, error: float) -> bool:
        return error > max(basis.errors.total, _WINDOW_FLOOR)

    bases = {basis for basis, count in zip(term.bases, box.levels, strict=True) if not count}
    suspects = [basis for basis in bases if is_cut(basis, _left_over(basis, None))]
    weights = sensitivities([term]) if suspects else {}
    cut = {
        basis: basis.with_errors(Account.of(error, WINDOW))
        for basis in suspects
        if is_cut(basis, error := _left_over(basis, weights.get(basis)))
    }
    return term.replacing(cut)


def _left_over(basis: Basis, weights: Tensor | None) -> float:
    """Return the size of `basis` at the ends of its support, relative to its largest size.

    `weights`, from `sensitivities`, give the combinations of its functions that matter. Without
    them, the worst single function counts.
    """
    data = basis.polynomial(basis.support)
    ends, series = data.jumps()[[0, -1]].detach(), data.coefficients.detach()
    if weights is None:
        sizes = magnitude(series).sum(1).amax(0)
        return float((magnitude(ends).amax(0) / sizes.clamp(min=TINY)).max())
    return float(norm(ends @ weights, 1).max() / norm(series @ weights, 2).sum(1).max())
