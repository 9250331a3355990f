"""The entanglement between the axes of a wave: Schmidt values, and their entropy.

The wave is compressed into one tensor train (MPS), whose singular values at each bond are the
Schmidt values.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._domains.box import BoxDomain
from .._functions.order import as_order, in_order
from .._functions.series import Series
from .._functions.vector import WaveFunction
from .._inputs.arrays import CPU, from_numpy
from .._inputs.checks import as_integer
from .._linalg.train import LOSSLESS
from .._solvers.evolution import at_each_time, batch_of
from .state import checked_state, discretised, one_train, without_derivatives


def entanglement_entropy(
    u: WaveFunction | Sequence[WaveFunction],
    bond: int | None = None,
    over: BoxDomain | None = None,
) -> Tensor:
    """The von Neumann entropy, in nats, between the first `bond` axes and the rest.

    Without `bond`, the result has the entropy of each of the ``n - 1`` bonds. The level of a
    `VectorFunction` counts as a further, first axis. A backward pass that asks for the gradient of
    the entropy raises an error.
    """
    if isinstance(u, Sequence):
        alone = partial(entanglement_entropy, bond=bond, over=over)

        def together(series: Series) -> Tensor:
            entropy = alone(u[0])
            return entropy.expand(series.length, *entropy.shape)

        # Evolution by a separate unitary on each axis leaves the entropy as it was at first.
        steady = over is None and (members := batch_of(u)) and members.family.is_unitary
        return at_each_time(u, alone, together if steady else None, closed_form=True)
    spectra = _spectra(u, bond, over)
    values = [torch.special.entr(s**2).sum() for s in spectra]
    entropies = torch.stack(values) if values else from_numpy([], u.device)
    found = entropies if bond is None else entropies[bond - 1]
    return without_derivatives(found, u, "entanglement_entropy")


def schmidt_values(
    u: WaveFunction | Sequence[WaveFunction], bond: int, over: BoxDomain | None = None
) -> Tensor:
    """The Schmidt values between the first `bond` axes and the rest.

    They descend, and their squares add up to 1. For a list of states each has a row, which is
    filled out with zeros. The level of a `VectorFunction` counts as a further, first axis. A
    backward pass that asks for their gradient raises an error.

    Examples
    --------
    >>> up, down = [1, 0], [0, 1]
    >>> pair = aa.CPFunction([[up, down], [down, up]], aa.Levels([2, 2]), weights=[3, 4])
    >>> aa.schmidt_values(pair, 1).round(decimals=12).tolist()
    [0.8, 0.6]
    """
    if isinstance(u, Sequence):
        rows = [schmidt_values(state, bond, over) for state in u]
        return pad_sequence(rows, batch_first=True) if rows else from_numpy([], CPU)
    values = _spectra(u, as_integer(bond, "bond", None), over)[bond - 1]
    return without_derivatives(values[values > LOSSLESS], u, "schmidt_values")


def _spectra(u: WaveFunction, bond: int | None, over: BoxDomain | None) -> list[Tensor]:
    """Check the argument `bond`, and return the Schmidt values of every bond."""
    state = checked_state(u, over)
    if bond is not None and not 0 < as_integer(bond, "bond", None) < state.ndim:
        raise ValueError(
            f"bond must be from 1 to {state.ndim - 1}, the axes on its left; got {bond}"
        )
    # One bond needs only the right axes on each of its sides, which takes fewer swaps.
    order = sorted(state.metadata.order, key=lambda axis: axis if bond is None else axis >= bond)
    with torch.no_grad():
        state = in_order(state, as_order(order))
        return one_train(discretised(state))[1].singular_values()
