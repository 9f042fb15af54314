"""What the command costs, as a share of importing pandas, Pyomo and CasADi: python scripts/start_up.py"""

import subprocess
import sys
import time
from importlib.resources import files

CSTR = str(files("plantrec") / "cases" / "examples" / "nylon6-cstr" / "case.toml")
COMMANDS = {
    "import pandas, pyomo.environ, casadi": ["-c", "import pandas, pyomo.environ, casadi"],
    "plantrec --help": ["-m", "plantrec", "--help"],
    "plantrec example tank": ["-m", "plantrec", "example", "tank"],
    "plantrec simulate nylon6-cstr/case.toml": ["-m", "plantrec", "simulate", CSTR],
    "plantrec example refinery": ["-m", "plantrec", "example", "refinery"],
}


def seconds(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    rounds = [[seconds(arguments) for arguments in COMMANDS.values()] for _ in range(7)]
    best = [min(times) for times in zip(*rounds, strict=True)]
    for name, taken in zip(COMMANDS, best, strict=True):
        print(f"{name:40}{taken:6.2f} s{taken / best[0]:6.2f} of the import")
