"""Models with constraints, beside a simulator of mechanisms."""

from functools import partial

import numpy as np
from timing import seconds, side_by_side, table

import lgvi

_STEP = 1e-3


def by_mujoco(links):
    """Its joint coordinates keep the rods exact too. A step of it costs O(n²) or more."""
    import mujoco

    rod = f"{np.sin(1)} 0 {-np.cos(1)}"
    link = f'<joint type="ball"/><inertial pos="{rod}" mass="1" diaginertia="1e-6 1e-6 1e-6"/>'
    bodies = f"<body>{link}" + f'<body pos="{rod}">{link}' * (links - 1) + "</body>" * links
    options = f'<option timestep="{_STEP}"><flag contact="disable" constraint="disable"/></option>'
    model = mujoco.MjModel.from_xml_string(
        f"<mujoco>{options}<worldbody>{bodies}</worldbody></mujoco>"
    )
    data = mujoco.MjData(model)

    def run(steps):
        mujoco.mj_resetData(model, data)
        data.qvel[2] = 0.5 / np.sqrt(links)
        mujoco.mj_step(model, data, steps)

    return run


def ours(links):
    model = lgvi.get_model("chain")(links=links)
    start = model.initial_state(spin=0.5 / np.sqrt(links))
    return lambda n: lgvi.simulate(model, start, step=_STEP, duration=n * _STEP, save_every=n)


def chain():
    rows, measures, counts = [], {}, {10: 20_000, 100: 4000, 1000: 1000}
    for links, steps in counts.items():
        measures[links] = partial(seconds, ours(links), steps)
        if links <= 100:  # its parser does not nest a thousand bodies
            measures[-links] = partial(seconds, by_mujoco(links), steps // 20)
    first = {links: measures[links]() for links in counts}
    best = side_by_side(measures, 5)
    for links, steps in counts.items():
        own, peer = 1e6 * best[links] / steps, 2e7 * best.get(-links, np.nan) / steps
        against = ["", ""] if np.isnan(peer) else [f"{peer:,.1f}", f"{own / peer:.2g}"]
        rows.append([f"{links:,}", f"{own:.1f}", *against, f"{first[links] - best[links]:.1f}"])
    return table(["Links", "lgvi", "MuJoCo", "Ratio", "Compile, s"], rows)
