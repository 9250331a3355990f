"""The entanglement entropy between the axes of a wave.

The wave is compressed into one tensor train (MPS), and the entropy of each bond is computed from
its Schmidt coefficients.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._domains.box import BoxDomain
from .._functions.series import Series
from .._functions.vector import WaveFunction
from .._inputs.arrays import from_numpy
from .._inputs.checks import as_integer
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
    state = checked_state(u, over)
    if bond is not None and not 0 < as_integer(bond, "bond", None) < state.ndim:
        raise ValueError(
            f"bond must be from 1 to {state.ndim - 1}, the axes on its left; got {bond}"
        )
    with torch.no_grad():
        spectra = one_train(discretised(state))[1].singular_values()
    values = [torch.special.entr(s**2).sum() for s in spectra]
    entropies = torch.stack(values) if values else from_numpy([], state.device)
    found = entropies if bond is None else entropies[bond - 1]
    return without_derivatives(found, u, "entanglement_entropy")
