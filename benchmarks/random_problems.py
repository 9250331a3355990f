"""Hold the general solver to its promise on problems that are drawn at random.

    python benchmarks/random_problems.py SEED [COUNT] [FIRST] [--matter | --many | --discrete |
    --gradients | --records | --baths]

With ``--matter`` they are atoms, identical particles and condensates. With ``--many`` they are the
lowest levels of 5 to 30 oscillators with strong links. With ``--discrete`` they have spins and
other sites. With ``--gradients`` they are gradients alone, each timed against its value. With
``--records`` they are runs on 6 to 30 axes, and with ``--baths`` systems in baths; both are held to
``atol``. Each problem that misses or warns is printed.
"""

import importlib
import sys
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

NAMES = "matter", "many", "discrete", "gradients", "records", "baths"
FAMILIES = {f"--{name}": f"drawn.{name}" for name in NAMES}

MOST_FALSE_ALARMS = 0.05
"""The share of problems that may warn although they met their tolerance."""


def main(seed, count=1000, first=0, family="drawn"):
    drawn = importlib.import_module(family)

    outcomes = []
    for index in range(first, first + count):
        outcomes.append(found := drawn.trial(seed, index))
        if found.warned or found.silent_miss:
            print(f"{index}: error {found.error:.1e}", *found.warnings, drawn.draw(seed, index))
        if found.seconds > found.allowed:
            print(f"{index}: {found.seconds:.1f} s, where {found.allowed:.1f} s are allowed")
        print(f"{len(outcomes)} of {count}", end="\r", file=sys.stderr, flush=True)
    silent, false, warned = (
        sum(getattr(found, name) for found in outcomes)
        for name in ("silent_miss", "false_alarm", "warned")
    )
    shares, seconds = np.transpose([(found.error / found.tol, found.seconds) for found in outcomes])
    print(
        f"{count} problems of seed {seed}: {silent} silent misses, {warned} warnings, of which "
        f"{false} met tol. Error over tol: median {np.median(shares):.3f}, most {max(shares):.2f}. "
        f"Seconds: median {np.median(seconds):.2f}, most {max(seconds):.0f}."
    )
    if len(ratios := np.array([r for found in outcomes for r in getattr(found, "ratios", ())])):
        print(
            f"The stated error covers the true one at {(ratios >= 1).mean():.1%} of the times, "
            f"and their median ratio is {np.median(ratios):.1f}."
        )
    return int(silent > 0 or false > MOST_FALSE_ALARMS * count)


if __name__ == "__main__":
    numbers = [word for word in sys.argv[1:] if word not in FAMILIES]
    family = next((FAMILIES[word] for word in sys.argv if word in FAMILIES), "drawn")
    if not 1 <= len(numbers) <= 3:
        sys.exit(__doc__)
    torch.set_num_threads(1)
    with threadpool_limits(1):
        sys.exit(main(*map(int, numbers), family=family))
