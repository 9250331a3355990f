"""Run the benchmarks and print a Markdown table: ``python benchmarks/run.py [name ...]``.

Each runs in a process of its own, so that its memory is its own.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / "tests"), str(ROOT / "tutorials")]


def main(names):
    import baths
    import cases
    import devices
    import everyday
    import gradients
    import many_times
    import matter
    import molecules
    import operators
    import optics
    import plain_tdvp
    import planning
    import potentials
    import scattered
    import spins

    known = {
        case.__name__: case
        for case in [
            scattered.scattered_points,
            *many_times.CASES,
            *cases.CASES,
            *optics.CASES,
            *potentials.CASES,
            *operators.CASES,
            *matter.CASES,
            *spins.CASES,
            *baths.CASES,
            *devices.CASES,
            *everyday.CASES,
            *gradients.CASES,
            *planning.CASES,
            *molecules.CASES,
            plain_tdvp.pyrazine_references,
        ]
    }
    if names[:1] == ["--here"]:
        for row in known[names[1]]():
            verdict = "" if row.met is None else "yes" if row.met else "**no**"
            print(f"| {row.work} | {row.measured} | {row.aim} | {verdict} |")
        return 0
    if set(names) - set(known):
        sys.exit(f"choose from: {', '.join(known)}")
    names = names or list(known)
    if "AATENSOR_MOLECULES" not in os.environ:
        for name in [
            name for name in names if name.startswith(("pyrazine", "acetonitrile", "ethylene"))
        ]:
            print(
                f"{name} is skipped: set AATENSOR_MOLECULES to its data's folder", file=sys.stderr
            )
            names.remove(name)
    print("| work | measured | aim | met |\n|---|---|---|---|", flush=True)
    runs = [subprocess.run([sys.executable, __file__, "--here", name]) for name in names]
    return max((abs(run.returncode) for run in runs), default=1)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
