"""Count how the analyses of generated models turn out.

From the folder `tests`, `python -m generated.survey 0 2000` prints a table for these seeds.
"""

import contextlib
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from generated.brute_force import NoTruth
from generated.choice import chosen_for
from generated.systems import generate

import ecosim as es

# Most comparisons take under a second of CPU time. A few on landscapes take minutes, and would hold
# up all the others.
PATIENCE_IN_SECONDS = 20


class TooSlow(BaseException):
    """This is no `Exception`, which ecosim might take for the failure of a rule."""


@contextlib.contextmanager
def limited_patience():
    """Raise `TooSlow` when the time is up, where the platform and the thread allow that."""
    if not hasattr(signal, "setitimer") or threading.current_thread() != threading.main_thread():
        yield
        return

    def give_up(*_):
        raise TooSlow

    before = signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE_IN_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


@dataclass
class Outcome:
    seed: int
    analysis: str
    #: "agrees", "no truth", "warned", "refused", "too slow", or "wrong" if it disagrees in silence.
    verdict: str
    detail: str
    seconds: float


def compare(seed, comparison):
    started = time.process_time()
    verdict = "agrees"
    detail = ""
    with warnings.catch_warnings(record=True, action="always") as caught, np.errstate(all="ignore"):
        try:
            with limited_patience():
                comparison(generate(seed))
        except TooSlow:
            verdict = "too slow"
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
    if told and verdict not in ("refused", "too slow"):
        detail = f"{told[0].code} ({verdict}): {told[0]}"
        verdict = "warned"
    return Outcome(seed, comparison.__name__, verdict, detail, time.process_time() - started)


def outcomes_of(seed):
    chosen = chosen_for(generate(seed))
    return [compare(seed, comparison) for comparison in chosen]


def table_of(seeds, mapping=map):
    return pd.DataFrame([outcome for group in mapping(outcomes_of, seeds) for outcome in group])


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        table = table_of(range(int(sys.argv[1]), int(sys.argv[2])), pool.map)
    print(pd.crosstab(table["analysis"], table["verdict"], margins=True))
    print(table[table["verdict"] == "wrong"].to_string())
