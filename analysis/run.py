"""Regenerate the published tables and figures: `python analysis/run.py [SECTION]... [--quick]`.

Each section gets a folder of CSV tables and PNG figures, and a `findings.md` that shows them.
"""

import argparse
import time
import warnings
from pathlib import Path

import communities
import continuous
import lattice
import life_cycles
import one_species
import parasitoids
import steady_refuge
from output import Output

import ecosim as es

SECTIONS = {
    module.__name__: module
    for module in (
        lattice,
        steady_refuge,
        parasitoids,
        one_species,
        life_cycles,
        communities,
        continuous,
    )
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="coarse grids, to try things out")
    parser.add_argument("--out", type=Path, default=Path("results/analysis"))
    options = parser.parse_args(arguments)
    for unknown in set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown!r}; choose from {', '.join(SECTIONS)}")
    for name in options.sections or SECTIONS:
        start, section = time.perf_counter(), SECTIONS[name]
        output = Output(options.out / name, section.__doc__, options.quick)
        for question in section.QUESTIONS:
            output.heading(question.__doc__)
            # Nothing is published past a warning. A question that expects one must say so.
            with warnings.catch_warnings(action="error", category=es.EcosimWarning):
                question(output)
        print(f"{output.page} ({time.perf_counter() - start:.0f} s)")


if __name__ == "__main__":
    main()
