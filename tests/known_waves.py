"""Seeded maps whose wavelength is known from the way that they are drawn."""

from dataclasses import dataclass

import numpy as np

import ecosim as es


@dataclass
class KnownMap:
    description: str
    density: np.ndarray
    lattice: es.Lattice
    wavelength: float

    def measured(self):
        model = es.catalog.ricker(initial=self.density, landscape=self.lattice)
        return es.analysis.wavelength(model)


def phase(rng):
    return rng.uniform(0, 2 * np.pi)


# Each takes coordinates in which the wavelength is 2 pi. Their origin is anywhere on the map.
def stripes(x, y, rng):
    return np.cos(x)


def square_wave(x, y, rng):
    return 1.0 * (np.cos(x) > rng.uniform(-0.5, 0.5))


def narrow_stripes(x, y, rng):
    return np.exp(4 * np.cos(x))


def rings(x, y, rng):
    return np.cos(np.hypot(x, y) + phase(rng))


def spiral(x, y, rng):
    return np.cos(np.hypot(x, y) + np.arctan2(y, x))


def hexagons(x, y, rng):
    return np.cos(x) + 2 * np.cos(x / 2) * np.cos(y * 3**0.5 / 2)


def narrow_hexagons(x, y, rng):
    return np.exp(2 * hexagons(x, y, rng))


def squares(x, y, rng):
    return np.cos(x) + np.cos(y)


def narrow_squares(x, y, rng):
    return np.exp(3 * squares(x, y, rng))


def labyrinth(x, y, rng):
    angles = rng.uniform(0, np.pi, 60)
    wavenumbers = rng.uniform(0.97, 1.03, 60)
    waves = sum(
        np.cos(wavenumber * (x * np.cos(angle) + y * np.sin(angle)) + phase(rng))
        for angle, wavenumber in zip(angles, wavenumbers, strict=True)
    )
    return np.tanh(waves / rng.choice([4, 40]))


def standing_wave(x, y, rng):
    angle = rng.uniform(0.2, 1.3)
    return np.cos(x * np.cos(angle)) * np.cos(y * np.sin(angle))


ON_A_LINE = [stripes, square_wave, narrow_stripes]
SPOTS = [hexagons, narrow_hexagons, squares, narrow_squares]
ON_A_PLANE = [*ON_A_LINE, *SPOTS, rings, spiral, labyrinth, standing_wave]


def draw_habitat(name, rng):
    if name == "line":
        return np.ones(rng.integers(40, 300), bool)
    if name == "strip":
        return np.ones((rng.integers(5, 16), rng.integers(60, 140)), bool)
    shape = rng.integers(30, 80, 2)
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    return {
        "whole": np.ones(shape, bool),
        "island": np.hypot(rows, columns) < 1,
        "lake": np.hypot(rows, columns) > 0.6,
        "corner": (rows < -0.3) | (columns < -0.3),
        "valley": abs(rows - 0.5 * np.sin(2 * columns)) < 0.25,
        "fragments": rng.random(shape) < rng.uniform(0.3, 0.8),
    }[name]


def known_map(seed):
    """A map with 2 to 20 waves along its longer side, each of at least 4 cells."""
    rng = np.random.default_rng(seed)
    place = rng.choice(
        ["line", "strip", "whole", "whole", "island", "lake", "corner", "valley", "fragments"]
    )
    habitat = draw_habitat(place, rng)
    side = max(habitat.shape)
    waves_across = np.exp(rng.uniform(np.log(2), np.log(min(20, side / 4))))
    wavelength = side / waves_across

    rows, columns = np.indices(np.atleast_2d(habitat).shape)
    angle = 0 if place == "line" else rng.choice([0, phase(rng), phase(rng)])
    origin = rng.uniform(0, columns.max()) + 1j * rng.uniform(0, rows.max())
    points = (columns + 1j * rows - origin) * np.exp(1j * angle) * 2 * np.pi / wavelength
    draw = rng.choice(ON_A_LINE if place == "line" else ON_A_PLANE)
    values = draw(points.real, points.imag, rng).reshape(habitat.shape)
    values /= values[habitat].std() or 1

    nuisance = rng.choice(["clean", "clean", "gradient", "noise", "second scale"])
    if nuisance == "gradient":
        values += rng.uniform(1, 8) * columns.reshape(habitat.shape) / side
    elif nuisance == "noise":
        values += rng.normal(0, rng.uniform(0.1, 1), habitat.shape)
    elif nuisance == "second scale":
        length = max(wavelength * rng.choice([0.4, 0.6, 1.7, 3]), 2.3)
        values += 0.5 * np.cos(2 * np.pi * columns / length + phase(rng)).reshape(habitat.shape)

    boundary = str(rng.choice(["reflecting", "absorbing", "periodic"]))
    mask = None if habitat.all() else habitat
    return KnownMap(
        f"{draw.__name__}, {place}, {nuisance}, {boundary}, {waves_across:.1f} waves",
        habitat * (values - values.min()),
        es.Lattice(habitat.shape, boundary=boundary, habitat=mask),
        wavelength,
    )
