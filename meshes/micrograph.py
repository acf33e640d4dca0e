"""Draws micrograph.png: colonies of lamellae, as in a eutectic, blurred and with some noise."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

WIDTH, HEIGHT, COLONIES = 320, 240, 7
random = np.random.default_rng(3)

places = np.stack(np.mgrid[:HEIGHT, :WIDTH], axis=-1)
# Smooth displacements bend the lamellae.
places = places + 250 * gaussian_filter(random.normal(size=places.shape), (20, 20, 0))
centres = random.uniform(0, (HEIGHT, WIDTH), (COLONIES, 2))
colony = np.linalg.norm(places[:, :, None] - centres, axis=-1).argmin(axis=-1)
waves = (
    2 * np.pi / random.uniform(17, 23, COLONIES) * np.exp(1j * random.uniform(0, np.pi, COLONIES))
)
is_bright = np.cos(waves.real[colony] * places[..., 0] + waves.imag[colony] * places[..., 1]) > 0.25

grey = gaussian_filter(0.25 + 0.5 * is_bright, 1) + random.normal(0, 0.04, is_bright.shape)
Image.fromarray(np.uint8(255 * grey.clip(0, 1))).save(Path(__file__).with_suffix(".png"))
