"""What a string is made of, and how much of it is out: a fixed length, or a reel."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi import checks
from lgvi.typing import Array, Configuration, Covector, Given, Scalar, Velocity

from ..profile import checked_profile, followed
from .base import Part


@dataclass(eq=False)
class Cord(Part):
    """A length of elastic material, shared equally among its elements.

    The `length` is unstretched, and the `axial_stiffness` is EA. The tension gains `damping` times
    the strain rate. With `compression="slack"`, a shortened element does not push.
    """

    name: str
    _: KW_ONLY
    length: float
    linear_density: float
    axial_stiffness: float
    elements: int = 20
    compression: Literal["elastic", "slack"] = "elastic"
    damping: float = 0.0

    @property
    def pays_out(self) -> bool:
        return False

    def check(self) -> None:
        checks.positive(self.key("length"), self.length)
        checks.positive(self.key("linear_density"), self.linear_density)
        checks.positive(self.key("axial_stiffness"), self.axial_stiffness)
        checks.non_negative(self.key("damping"), self.damping)
        checks.choice(self.key("compression"), self.compression, ("elastic", "slack"))
        checks.count(self.key("elements"), self.elements)

    def deployed(self, q: Configuration) -> Scalar:
        """The length that is out, unstretched."""
        return self.length

    def payout_rate(self, v: Velocity) -> Scalar:
        return 0.0

    def element_length(self, q: Configuration) -> Scalar:
        """Unstretched."""
        return self.deployed(q) / self.elements

    def element_mass(self, q: Configuration) -> Scalar:
        return self.linear_density * self.element_length(q)


@dataclass(eq=False, kw_only=True)
class Reel(Cord):
    """A cord on a drum that is locked, turns freely, or follows a `profile` of [time, length].

    The `length` is that of the whole cord. A positive `drum_moment` winds a free drum in.
    """

    mode: Literal["locked", "free", "commanded"] = "free"
    profile: Array | None = None
    drum_radius: float
    drum_inertia: float
    drum_mass: float = 0.0
    drum_moment: float = 0.0
    wound_in_share: float = 0.01
    carnot: Literal["published", "dissipative", "none"] = "dissipative"

    @property
    def pays_out(self) -> bool:
        return self.mode != "locked"

    @property
    def coordinate(self) -> str:
        return self.key("deployed_length")

    def check(self) -> None:
        super().check()
        mode, profile = map(
            self.key, ("mode", "profile") if self.name else ("reel", "reel_profile")
        )
        checks.choice(mode, self.mode, ("locked", "free", "commanded"))
        checks.choice(self.key("carnot"), self.carnot, ("published", "dissipative", "none"))
        checks.positive(self.key("drum_radius"), self.drum_radius)
        checks.non_negative(self.key("drum_inertia"), self.drum_inertia)
        checks.non_negative(self.key("drum_mass"), self.drum_mass)
        checks.non_negative(self.key("wound_in_share"), self.wound_in_share)
        if self.mode != "free":
            need = f'be 0 while the reel is {self.mode}: set {mode} = "free" to drive the drum'
            checks.require(self.key("drum_moment"), lambda u: u == 0, need, self.drum_moment)
        if (self.mode == "commanded") != (self.profile is not None):
            raise lgvi.InputError(
                f'{profile} and {mode} = "commanded" go together: give both, or neither. '
                "The profile is rows of [time, length]."
            )
        if (rows := checked_profile(profile, self.profile)) is not None:
            need = f"have no length over the model's {self.key('length')}"
            checks.require(profile, lambda rows, most: rows[:, 1] <= most, need, rows, self.length)

    def factors(self) -> dict[str, lgvi.LieGroup]:
        """A commanded length is no coordinate."""
        length = {"locked": lgvi.Locked(), "free": lgvi.Euclidean()}.get(self.mode)
        return ({self.coordinate: length} if length else {}) | {
            self.key("starting_length"): lgvi.Locked()
        }

    def placed(self, q: Configuration, given: dict[str, Given]) -> Configuration:
        name, length = self.coordinate, given.pop(self.coordinate, None)
        default = self.length if self.profile is None else followed(self.profile, 0.0)[0]
        deployed = checks.positive(name, default if length is None else length)
        need = f"not exceed the model's {self.key('length')}"
        checks.require(name, np.less_equal, need, deployed, self.length)
        if self.profile is not None:
            need = "be left out, or be the length that the reel's profile gives at t = 0"
            checks.require(name, np.isclose, need, deployed, default)
            deployed = default
        return {name: deployed, self.key("starting_length"): deployed}

    def _entry(self, q_or_v: Configuration) -> Scalar:
        if self.coordinate not in q_or_v:
            raise lgvi.InputError(
                "A commanded reel's length depends on the time, so it is not in q or v. "
                "Add it first: q, v = model.with_reel(t, q, v)."
            )
        return q_or_v[self.coordinate]

    def deployed(self, q: Configuration) -> Scalar:
        return self._entry(q)

    def payout_rate(self, v: Velocity) -> Scalar:
        return self._entry(v) if self.pays_out else 0.0

    def stored_mass(self, q: Configuration) -> Scalar:
        return self.linear_density * (self.length - self.deployed(q))

    def inertia(self, q: Configuration) -> Scalar:
        """The mass that the drum and the stored cord set against the pay-out."""
        return self.stored_mass(q) + self.drum_inertia / self.drum_radius**2

    def kinetic(self, q: Configuration, v: Velocity) -> Scalar:
        return self.inertia(q) * self.payout_rate(v) ** 2 / 2

    def drum_load(self, moment: Scalar) -> Covector:
        """The force of a moment on a free drum. A positive one winds in.

        Whatever carries the drum feels no net torque: the string's pull on its guide cancels the
        moment's reaction, but for the change in the drum's own spin, which the model leaves out.
        """
        return {self.coordinate: -moment / self.drum_radius}

    def force(self, q: Configuration, v: Velocity) -> Covector:
        return self.drum_load(self.drum_moment) if self.mode == "free" else {}

    def carnot_force(self, v: Velocity, strain: Scalar) -> Scalar:
        """The paper's Q, which accounts for the jump from no strain to this at the exit."""
        rate, EA = self.payout_rate(v), self.axial_stiffness
        momentum_flux = self.linear_density * rate**2
        if self.carnot == "published":
            return -(EA + momentum_flux) * strain**2 / 2
        if self.carnot == "dissipative":
            return jnp.where(rate > 0, (EA - momentum_flux) * strain**2 / 2, 0.0)
        return 0.0

    def limits(self, q: Configuration) -> dict[str, Scalar]:
        """Elements stiffen without bound as they shorten, so winding in stops short of zero."""
        if self.mode != "free":
            return {}
        name, least = self.name or "reel", self.wound_in_share * q[self.key("starting_length")]
        out = self.deployed(q)
        return {f"{name} empty": self.length - out, f"{name} wound in": out - least}

    def observables(self, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        return {self.coordinate: self.deployed(q)}
