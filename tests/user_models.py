"""Models as a user would write them, and families that several test files share."""

import jax.numpy as jnp

import lvjax as lv


class Allee(lv.Model):
    threshold: float
    harvest: float = 0.0
    capacity: float = 1.0
    growth: float = 1.0

    def f(self, t, n):
        x = n / self.capacity
        return self.growth * ((x - self.threshold) * (1 - x) - self.harvest)


class Budworm(lv.Model):
    """Ludwig, Jones and Holling's outbreak model."""

    growth: float
    capacity: float

    def f(self, t, n):
        return self.growth * (1 - n / self.capacity) - n / (1 + n**2)


class RosenzweigMacArthur(lv.Model):
    capacity: float
    mortality: float = 0.4
    unit: float = 1.0
    species = ("algae", "grazer")

    def f(self, t, n):
        x, y = n[0] / self.unit, n[1]
        return jnp.array([1 - x / self.capacity - y / (1 + x), x / (1 + x) - self.mortality])


class ThetaLogistic(lv.Model):
    """Gilpin and Ayala's competitors, whose slope at 0 is infinite for θ < 1."""

    a12: float
    a21: float
    theta: float = 0.5

    def f(self, t, n):
        return 1 - n**self.theta - jnp.array([self.a12 * n[1], self.a21 * n[0]])


def pair(a12=0.5, a21=0.6, capacity=(100, 80), growth=(1, 0.8), harvest=0):
    alpha = [[1, a12], [a21, 1]]
    return lv.Competition(list(growth), list(capacity), alpha=alpha, harvest=harvest)


def may_leonard(a, b):
    return lv.Competition(alpha=[[1, a, b], [b, 1, a], [a, b, 1]])


def rivals_in_space(alpha, ranges, **space):
    return lv.Spatial(lv.Competition(alpha=[[1, alpha[0]], [alpha[1], 1]]), ranges, **space)


def fisher(reach, **space):
    return lv.Spatial(lv.Competition(alpha=0, species=["u"]), reach, **space)


class LocalAllee(lv.Model):
    """Mates must be near, but rivals are felt from afar."""

    threshold: float

    def f(self, t, n):
        return (n - self.threshold) * (1 - n)

    def f_in_space(self, t, x, local, averaged):
        return (local - self.threshold) * (1 - averaged)


class Hillside(lv.Model):
    def f(self, t, n):
        return 1 - n

    def f_in_space(self, t, x, local, averaged):
        return 2 + jnp.cos(2 * jnp.pi * x / 100) - local


class Chemostat(lv.Model):
    dilution: float = 0.5
    species = ("R", "N")

    def dndt(self, t, n):
        uptake = n[1] * n[0] / (2 + n[0])
        return jnp.array([self.dilution * (10 - n[0]) - uptake, uptake - self.dilution * n[1]])


class Patches(lv.Model):
    """A source and a sink."""

    dispersal: float = 0.5
    source: float = 1.0
    species = ("source", "sink")

    def dndt(self, t, n):
        return n * (jnp.array([self.source, -2]) - n) + self.dispersal * (n[::-1] - n)


class Quota(lv.Model):
    catch: float

    def dndt(self, t, n):
        return n * (1 - n) - self.catch


class Seasons(lv.Model):
    summer: float = 0.4
    species = ("a", "b")

    def f(self, t, n):
        growth = jnp.array([2, 1.5]) * (1 - n - n[::-1] / 2)
        return jnp.where(t % 1 < self.summer, growth, -jnp.array([0.5, 0.3]))


def seasons(summer=0.4, a=0.5, period=1.0, unit=1.0):
    """`Seasons`, with its period stated."""
    formulas = {
        "x": "x * where(t < summer * period, 2 * (1 - x / u - a * y), -0.5) / period",
        "y": "y * where(t < summer * period, 1.5 * (1 - y - a * x / u), -0.3) / period",
    }
    return lv.Equations(formulas, {"summer": summer, "a": a, "u": unit}, period=period)


def two_consumers(mortality):
    """Armstrong and McGehee's, on one resource."""
    formulas = {
        "R": "R * (0.1 * (1 - R / 300) - 0.5 * P / (50 + R) - 0.003 * Q)",
        "P": "P * (0.15 * R / (50 + R) - 0.1)",
        "Q": "Q * (0.00099 * R - m)",
    }
    return lv.Equations(formulas, {"m": mortality})
