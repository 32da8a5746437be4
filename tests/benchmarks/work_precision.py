"""Draws each rule's error on the heavy top against its run time.

python tests/benchmarks/work_precision.py docs/images/work-precision.png
"""

import sys
import time

import numpy as np
from matplotlib.figure import Figure

import lgvi
from lgvi._plugins import look_up

PUBLISHED = -106.1638041430917  # (RΩ)_y at t = 2, from Exudyn's test models; good to 2e-9
STYLES = {
    **{"verlet": "C0o-", "midpoint": "C0s--", "trapezoidal": "C0^:"},
    **{f"verlet-{order}": f"C{order // 2 - 1}o-" for order in (4, 6, 8)},
    **{f"gauss-{order}": f"C{order // 2 - 1}s--" for order in (4, 6, 8)},
    **{f"lobatto-{order}": f"C{order // 2 - 1}^:" for order in (4, 6, 8)},
}

model = lgvi.get_model("rigid-body")(
    inertia=[15.234375, 0.46875, 15.234375], mass=15, center_of_mass=[0, 1, 0]
)
start = model.initial_state(angular_velocity=[0, 150, -4.61538])


def cost_and_error(rule, steps):
    best = np.inf
    for _ in range(4):
        began = time.perf_counter()
        run = lgvi.simulate(model, start, step=2 / steps, duration=2, rule=rule, save_every=steps)
        best = min(best, time.perf_counter() - began)
    return 1e3 * best, abs((run.q[-1] @ run.v[-1])[1] - PUBLISHED)


figure = Figure(figsize=(8, 4.5), layout="constrained")
axes = figure.subplots()
for name, style in STYLES.items():
    rule, points = look_up("rule", name), []
    for steps in (500 if rule.order > 2 else 4000) * 2 ** np.arange(8):
        points.append(cost_and_error(rule, int(steps)))
        if points[-1][1] < 1e-8:
            break
    axes.loglog(*np.transpose(points), style, label=name, markersize=4)
    print(f"{name}: error {points[-1][1]:.1e} in {points[-1][0]:.1f} ms")
axes.set(xlabel="run time, after compiling (ms)", ylabel="error in (RΩ)$_y$ at 2 s (rad/s)")
figure.legend(loc="outside right center")
figure.savefig(sys.argv[1], dpi=100)
