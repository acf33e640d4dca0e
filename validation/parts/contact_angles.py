"""A drop on a wall, against Young's law."""

from validation.markdown import table

ANGLES = (45, 90, 135)


def measure(study):
    found = [study.demo(f"drop_on_wall.py --angle {angle}").measured["angle"] for angle in ANGLES]
    for angle, measured in zip(ANGLES, found, strict=True):
        study.expect(abs(measured - angle) < 1, f"The angle is within 1° of {angle}°")
    yield table(
        ["Young's law", *(f"{angle}°" for angle in ANGLES)],
        ["Measured", *(f"{angle:.2f}°" for angle in found)],
    )
