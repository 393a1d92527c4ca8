"""The real-time loop beside an empty one, as the table in docs/measurements.md.

    python benchmarks/realtime.py [--seconds 60] [--rate 1000] [--bundle DIR]

The two run at the same time in two processes, so that both meet the same disturbances. The empty one only
sleeps until each deadline: its overruns are the machine's. This needs the runtime alone.
"""

import argparse
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from cbfgen_runtime import Loop, load


def empty(rate: float, seconds: float) -> dict[str, Any]:
    late, index, start = [], 0, time.perf_counter()
    while index < seconds * rate:
        deadline = start + index / rate
        while (now := time.perf_counter()) < deadline:
            time.sleep(deadline - now)
        late.append(now - deadline)
        index = max(index + 1, int((now - start) * rate))
    jitter = dict(zip(("p50", "p99", "p99.9", "max"), np.percentile(late, [50, 99, 99.9, 100]), strict=True))
    return {"steps": len(late), "overruns": sum(value > 1 / rate for value in late), "jitter": jitter}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rate", type=float, default=1000)
    parser.add_argument("--bundle", default=Path(__file__).parent.parent / "generated" / "acc")
    arguments = parser.parse_args()
    safety_filter = load(arguments.bundle)
    low, high = np.array(list(safety_filter.manifest["ranges"].values())).T
    states = iter(
        np.random.default_rng(0).uniform(low, high, (int(arguments.seconds * arguments.rate) + 1, len(low)))
    )
    zero = np.zeros(len(safety_filter.manifest["inputs"]))
    loop = Loop(
        safety_filter,
        read=lambda: next(states),
        reference=lambda t, x: zero,
        write=lambda u: None,
        safe_input=zero,
        rate=arguments.rate,
    )
    with ProcessPoolExecutor(1) as pool, tempfile.TemporaryDirectory() as scratch:
        beside = pool.submit(empty, arguments.rate, arguments.seconds)
        reports = {"Filter and log": loop.run(arguments.seconds, log=Path(scratch, "run.csv"))}
        reports["Empty"] = beside.result()
    print("| Loop | Steps | Overruns | Jitter, us | Latency, us |\n|---|---:|---:|---|---|")
    for name, report in reports.items():
        times = (
            " / ".join(f"{1e6 * t:,.0f}" for t in report.get(key, {}).values())
            for key in ("jitter", "latency")
        )
        print(f"| {name} | {report['steps']:,} | {report['overruns']:,} | {' | '.join(times)} |")


if __name__ == "__main__":
    main()
