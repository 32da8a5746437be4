"""Times a step of the locked tether against the same scheme derived by hand in C.

    python tests/benchmarks/step_cost.py [ELEMENTS ...]

It needs a C compiler. The two run in turns, and each keeps its best time, since the load on a
shared machine can only add to a time.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import lgvi

REPEATS = 20


def build_baseline(folder):
    program, source = Path(folder) / "by_hand", Path(__file__).with_name("tether_by_hand.c")
    flags = ["-O3", "-march=native", "-fno-math-errno"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-lm", "-o", program], check=True)
    return program


def compare(program, elements):
    """At 20 elements this is `tether-fixed`. Finer meshes take as many fewer, shorter steps."""
    step, steps = 1 / elements, 2_400_000 // elements
    model = lgvi.get_model("tethered-spacecraft")(elements=elements)
    start = model.initial_state()

    def timed(count):
        began = time.perf_counter()
        run = lgvi.simulate(
            model, start, step=step, duration=count * step, save_every=steps, engine="native"
        )
        return time.perf_counter() - began, run

    compile_seconds, _ = timed(0)
    ours = theirs = np.inf
    for _ in range(REPEATS):
        seconds, run = timed(steps)
        command = [program, str(elements), repr(step), str(steps)]
        baseline = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
        ours, theirs = (
            min(ours, 1e6 * seconds / steps),
            min(theirs, baseline["microseconds_per_step"]),
        )
    gap = np.linalg.norm(run.observables["tether_end"][-1] - baseline["tether_end"])
    return (
        f"| {elements} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} | {ours / elements:.3f} "
        f"| {compile_seconds:.1f} | {gap:.0e} |"
    )


if __name__ == "__main__":
    print("| Elements | lgvi, µs | C, µs | Ratio | µs an element | Compile, s | Ends differ, m |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        program = build_baseline(folder)
        for elements in map(int, sys.argv[1:] or [20, 50, 100, 200]):
            print(compare(program, elements), flush=True)
