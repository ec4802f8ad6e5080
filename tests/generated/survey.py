"""Count how the analyses of generated models turn out.

From the folder `tests`, `python -m generated.survey 0 2000` prints a table for these seeds.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from generated import comparisons
from generated.brute_force import NoTruth
from generated.systems import generate

import ecosim as es


@dataclass
class Outcome:
    seed: int
    analysis: str
    #: "agrees", "no truth", "warned", "refused", or "wrong" for a disagreement in silence.
    verdict: str
    detail: str
    seconds: float


def compare(seed, comparison):
    started = time.process_time()
    verdict = "agrees"
    detail = ""
    with warnings.catch_warnings(record=True, action="always") as caught, np.errstate(all="ignore"):
        try:
            comparison(generate(seed))
        except NoTruth as reason:
            verdict = "no truth"
            detail = str(reason)
        except AssertionError as error:
            verdict = "wrong"
            detail = str(error)
        except (es.ConfigurationError, es.SimulationError) as error:
            verdict = "refused"
            detail = str(error)
    told = [entry.message for entry in caught if entry.category is es.EcosimWarning]
    if told and verdict != "refused":
        detail = f"{told[0].code} ({verdict}): {told[0]}"
        verdict = "warned"
    return Outcome(seed, comparison.__name__, verdict, detail, time.process_time() - started)


def outcomes_of(seed):
    chosen = comparisons.chosen_for(generate(seed), seed)
    return [compare(seed, comparison) for comparison in chosen]


def table_of(seeds, mapping=map):
    return pd.DataFrame([outcome for group in mapping(outcomes_of, seeds) for outcome in group])


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        table = table_of(range(int(sys.argv[1]), int(sys.argv[2])), pool.map)
    print(pd.crosstab(table["analysis"], table["verdict"], margins=True))
    print(table[table["verdict"] == "wrong"].to_string())
