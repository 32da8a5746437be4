"""Three large models, as a user would write them. Tests and benchmarks share them."""

import jax
import jax.numpy as jnp
import numpy as np

import lgvi

SO3, SE3 = lgvi.SO3(), lgvi.SE3()


class Bodies(lgvi.MechanicalModel):
    """Masses that all attract each other, with softened gravity."""

    masses: np.ndarray
    softening: float = 0.1

    @property
    def group(self):
        return lgvi.Euclidean(len(self.masses), 3)

    def kinetic_energy(self, t, q, v):
        return jnp.sum(self.masses[:, None] * v**2) / 2

    def potential_energy(self, t, q):
        gaps = q[:, None] - q[None]
        distances = jnp.sqrt(jnp.sum(gaps**2, axis=-1) + self.softening**2)
        return -jnp.sum(jnp.triu(self.masses[:, None] * self.masses / distances, 1))

    def symmetries(self, q):
        return {"x": np.broadcast_to([1.0, 0, 0], q.shape), "spin": jnp.cross(np.eye(3)[2], q)}


def cluster(n):
    """The model, and a q and a v to start from."""
    random = np.random.default_rng(n)
    model = Bodies(masses=random.uniform(0.5, 1.5, n) / n)
    return model, random.normal(size=(n, 3)), 0.3 * random.normal(size=(n, 3))


class JointedChain(lgvi.MechanicalModel):
    """Rods of unit mass and length, end to end on ball joints, that hang from the origin."""

    links: int = 20
    inertia: np.ndarray = np.array([1 / 12, 1 / 12, 0.02])
    gravity: float = 9.81

    @property
    def group(self):
        return lgvi.Power(SO3, self.links)

    @staticmethod
    def centres(spans):
        return jnp.cumsum(spans, axis=0) - spans / 2

    def kinetic_energy(self, t, q, v):
        sweeps = jnp.einsum("nij,nj->ni", q, jnp.cross(v, np.array([0, 0, -1.0])))
        return (jnp.sum(self.centres(sweeps) ** 2) + jnp.sum(self.inertia * v**2)) / 2

    def potential_energy(self, t, q):
        return self.gravity * self.centres(-q[:, :, 2])[:, 2].sum()

    def symmetries(self, q):
        return {"vertical": q[:, 2]}

    @property
    def first_spins(self):
        return np.linspace([0, 0.2, 0], [0, 0.2, 1], self.links)

    def initial_state(self):
        turns = np.linspace([0.5, 0, 0], [0.8, 0.4, 0], self.links)
        return self.state(jax.vmap(SO3.exp)(turns), self.first_spins)


class Beam(lgvi.MechanicalModel):
    """A geometrically exact rod along its own x, with the values of Simo and Vu-Quoc (1988)."""

    nodes: int = 160
    length: float = 10.0
    inertia: np.ndarray = np.array([20.0, 10, 10, 1, 1, 1])  # of a unit length
    stiffness: np.ndarray = np.array([500.0, 500, 500, 1e4, 1e4, 1e4])

    @property
    def group(self):
        return lgvi.Power(SE3, self.nodes)

    @property
    def spacing(self):
        return self.length / (self.nodes - 1)

    def kinetic_energy(self, t, q, v):
        shares = np.r_[0.5, np.ones(self.nodes - 2), 0.5]
        return self.spacing / 2 * jnp.sum(shares[:, None] * self.inertia * v**2)

    def potential_energy(self, t, q):
        def strain(a, b):
            return SE3.log(SE3.compose(SE3.inverse(a), b)) / self.spacing - np.eye(6)[3]

        strains = jax.vmap(strain)(q[:-1], q[1:])
        return self.spacing / 2 * jnp.sum(self.stiffness * strains**2)

    def symmetries(self, q):
        names = "angular x", "angular y", "angular z", "x", "y", "z"
        seen = jax.vmap(lambda g, xi: SE3.adjoint(SE3.inverse(g), xi), (0, None))
        return {name: seen(q, xi) for name, xi in zip(names, np.eye(6), strict=True)}

    def initial_state(self):
        """At rest, from (6, 0, 0) to (0, 0, 8)."""
        poses = np.tile(np.eye(4), (self.nodes, 1, 1))
        poses[:, :3, :3] = [[-0.6, 0, -0.8], [0, 1, 0], [0.8, 0, -0.6]]
        poses[:, :3, 3] = np.linspace([6, 0, 0], [0, 0, 8], self.nodes)
        return self.state(poses, np.zeros((self.nodes, 6)))


class Launch(lgvi.Force):
    """Simo and Vu-Quoc's load on the first end, which leaves a momentum of (50, 0, 0)."""

    def __call__(self, model, t, q, v):
        M, R = jnp.interp(t, np.array([0, 2.5, 5]), np.array([0, 200.0, 0])), q[0, :3, :3]
        load = jnp.concatenate([np.array([0, 1, 0.5]) @ R, np.array([0.1, 0, 0]) @ R])
        return jnp.zeros_like(v).at[0].set(M * load)
