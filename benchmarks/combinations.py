"""Random models through fit, predict, interval, test, summary, report, save and load.

    python benchmarks/combinations.py [FIRST LAST] [--reports EVERY]

tests/draws.py draws the models, and tests/invariants.py checks them. It prints what fails or is slow.
"""

import argparse
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from draws import draw
from invariants import CHECKS, run

SLOW = 20


def outcome(every, seed):
    case, start = draw(seed), time.monotonic()
    checks = [name for name in CHECKS if name != "check_report" or seed % every == 0]
    with tempfile.TemporaryDirectory() as folder:
        try:
            return "refused" if "fit" in run(case, Path(folder), checks) else "passed"
        except Exception:
            print(case, traceback.format_exc(limit=-3), sep="\n", flush=True)
            return "failed"
        finally:
            if (seconds := time.monotonic() - start) > SLOW:
                print(f"{case} took {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("seeds", nargs="*", type=int, default=[0, 2000], metavar="FIRST LAST")
    parser.add_argument("--reports", type=int, default=1, metavar="EVERY", help="draw one report in EVERY")
    given = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        tally = Counter(pool.map(partial(outcome, given.reports), range(*given.seeds), chunksize=5))
    print(dict(tally))
    sys.exit(tally["failed"] > 0)
