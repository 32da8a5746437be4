"""Assemblies that several test files use. Stored runs name `Winch`, so it must not change."""

import numpy as np

from lgvi_models.parts import Assembly, Body, CentralGravity, ElasticString, Reel

X, Y, Z = np.eye(3)


class Winch(Assembly):
    """A hub in orbit that pays a probe out, through an exit off its centre."""

    gravitational_parameter: float = 3.986e14

    def parts(self):
        cord = {"length": 500, "linear_density": 0.01, "axial_stiffness": 1e3, "elements": 1}
        reel = Reel("line", drum_radius=0.1, drum_inertia=0.01, **cord)
        hub = Body("hub", mass=100, inertia=(20, 30, 40), holds={reel: -X}, carries=[reel])
        probe = Body("probe", mass=10, inertia=(1, 2, 2), holds={reel: 0})
        return ElasticString(reel, hub, probe), CentralGravity(self.gravitational_parameter)

    def initial_state(self, radius=6.8e6, speed=7656.0):
        places = {"hub_position": radius * X, "probe_position": (radius - 101) * X}
        q = self.configuration(**places, line_deployed_length=100)
        v = {"hub_lump": speed * Y, "probe_lump": speed * Y - X, "line_deployed_length": 1.0}
        return self.state(q, self.group.zero() | v)
