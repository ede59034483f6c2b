"""Race whole paths against the peers that are installed, at equal accuracy.

    python -m benchmarks.race [WORKLOAD ...] [--peers glmnet,adelie,sklearn] [--timeout SECONDS]

A path is accurate if at each of its 100 lambdas the objective is within 1e-6 of the null model's
above the best that any entrant finds. Each entrant has a process of its own, under the interpreter
in <NAME>_PYTHON if that is set; glmnet needs Rscript. `--peers` may also name jaxpath's other
forms: `own` has the loss as a user's function, and `jit` is one compiled program.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.entrants import ENTRANTS, OUR_OTHER_FORMS
from benchmarks.timing import measure, print_row
from benchmarks.workloads import WORKLOADS, build

ACCURACY = 1e-6


def run_here(workload: str, entrant: str, best: list[float] | None) -> dict:
    work, (prepare, tolerances) = build(workload), ENTRANTS[entrant]
    for tol in tolerances:
        if (call := prepare(work, tol)) is None:
            break
        start = time.perf_counter()
        fit = call()
        first = time.perf_counter() - start
        objective = work.objective(fit.coef, fit.intercept)
        if best is None or (len(objective) == len(best) and is_accurate(objective, best)):
            is_peer = best is not None and entrant not in OUR_OTHER_FORMS
            slow = is_peer and first > 3  # a peer compiles nothing, so once is enough
            warm = fit.seconds or (first if slow else measure(call).warm)
            unit = 1 if sys.platform == "darwin" else 1024
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
            floor = measure(work.floor).warm if best is None else None
            times = {"warm": warm, "first": first, "floor": floor}
            return {**times, "peak": peak, "objective": objective.tolist()}
    return {"note": "-" if call is None else "inaccurate"}


def is_accurate(objective: np.ndarray, best: list[float]) -> bool:
    return np.max(np.subtract(objective, best)) <= ACCURACY * best[0]


def run_apart(workload: str, entrant: str, best: list[float] | None, timeout: float | None) -> dict:
    python = os.environ.get(f"{entrant.upper()}_PYTHON", sys.executable)
    command = [python, "-m", "benchmarks.race", workload, "--here", entrant]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as process:
        try:
            output, errors = process.communicate(json.dumps(best), timeout)
        except subprocess.TimeoutExpired:
            return {"note": "timed out"}
        finally:
            if process.poll() is None:
                os.killpg(process.pid, 9)  # R too
    if process.returncode == 0:
        return json.loads(output.splitlines()[-1])
    absent = ("ModuleNotFoundError", "FileNotFoundError", "there is no package called")
    if entrant != "jaxpath" and any(sign in errors for sign in absent):
        return {"note": "not installed"}
    raise RuntimeError(f"{entrant} failed on {workload}:\n{errors}")


class Race(NamedTuple):
    ours: dict
    peers: list[dict]
    lead: float | None  # the fastest peer's time over ours; 0 if we are inaccurate


def race(workload: str, peers: list[str], timeout: float) -> Race:
    ours = run_apart(workload, "jaxpath", None, None)
    results = [run_apart(workload, peer, ours["objective"], timeout) for peer in peers]
    rivals = (r for name, r in zip(peers, results, strict=True) if name not in OUR_OTHER_FORMS)
    finished = [result for result in rivals if "warm" in result]
    best = np.min([result["objective"] for result in (ours, *finished)], axis=0)
    lead = min(r["warm"] for r in finished) / ours["warm"] if finished else None
    return Race(ours, results, lead if is_accurate(ours["objective"], best) else 0)


def headings(peers: list[str]) -> list[str]:
    return ["workload", "jaxpath, ms", *peers, "lead", "floor, ms", "first call, s", "peak, MB"]


def cells(ours: dict, peers: list[dict], lead: float | None) -> list[str]:
    times = [result.get("note") or f"{result['warm'] * 1e3:,.0f}" for result in (ours, *peers)]
    verdict = "-" if lead is None else f"{lead:.1f}" if lead else "jaxpath is inaccurate"
    floor, first, peak = ours["floor"] * 1e3, ours["first"], ours["peak"] / 1e6
    return [*times, verdict, f"{floor:,.1f}", f"{first:.2f}", f"{peak:,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--peers", default="glmnet,adelie,sklearn")
    parser.add_argument("--timeout", type=float, default=300, help="seconds for one peer")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        if options.here != "jaxpath":
            warnings.simplefilter("ignore")
        print(json.dumps(run_here(options.workloads[0], options.here, json.load(sys.stdin))))
        return
    peers = [peer for peer in options.peers.split(",") if peer]
    if unknown := (set(options.workloads) - set(WORKLOADS)) | (set(peers) - set(ENTRANTS)):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    print_row(headings(peers), header=True)
    for workload in options.workloads or WORKLOADS:
        print_row([workload, *cells(*race(workload, peers, options.timeout))])


if __name__ == "__main__":
    main()
