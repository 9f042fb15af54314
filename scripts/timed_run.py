"""One timing in a process of its own, printed as JSON: python scripts/timed_run.py tanks|no-tanks|assays ROWS

benchmark.py runs it where it needs a run's own peak memory, or another version of plantrec. So it keeps to the public
API. The readings are simulated.
"""

import json
import re
import resource
import sys
from dataclasses import replace
from pathlib import Path

from random_plants import SLIPS, Trial, random_trial
from stopwatch import time_result

import plantrec as pr


def with_tanks(rows: int) -> Trial:
    """A plant of this size has two tanks."""
    return random_trial("flows-tanks", 30, seed=0, rows=rows, faults=())


def without_tanks(rows: int) -> Trial:
    """The same streams and readings, with the tanks moved outside the plant."""
    trial = with_tanks(rows)
    tanks = trial.plant.tanks
    streams = {
        name: tuple(None if node in tanks else node for node in ends) for name, ends in trial.plant.streams.items()
    }
    meters = {tag: meter for tag, meter in trial.plant.meters.items() if meter.place not in tanks}
    return Trial(replace(trial.plant, streams=streams, tanks=[], meters=meters), trial.readings[list(meters)])


def assay_circuit(rows: int) -> Trial:
    """A dead meter or a slip of scale in every row."""
    return random_trial("assays", 15, seed=0, rows=rows, faults=tuple(SLIPS))


def peak_gigabytes() -> float:
    """Linux's getrusage would count the peak of the parent process too."""
    if sys.platform == "linux":
        kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
        return int(kilobytes) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


TRIALS = {"tanks": with_tanks, "no-tanks": without_tanks, "assays": assay_circuit}

if __name__ == "__main__":
    name, rows = sys.argv[1:]
    trial = TRIALS[name](int(rows))
    reconciler = pr.Reconciler(*trial.plant.build())
    peaks = []

    def solve() -> pr.Result:
        """The peak is taken before the whole record is made."""
        result = reconciler.solve(trial.readings)
        _ = result.variables, result.meters
        peaks.append(peak_gigabytes())
        return result

    timing = time_result(solve)
    memory = {"peak": peaks[0], "peak_with_record": peak_gigabytes()}
    print(json.dumps({"tables": timing.tables, "record": timing.record} | memory))
