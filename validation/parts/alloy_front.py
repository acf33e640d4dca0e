"""A flat front in a moving temperature gradient, against finite differences."""

from validation.markdown import table
from validation.references import reference

CASES = {"With the anti-trapping current": ("", "front"), "Without": (" --trapping", "trapping")}


def measure(study):
    rows = []
    for label, (option, key) in CASES.items():
        ours = study.demo(f"directional.py --planar{option}").measured["front"]
        theirs = reference("alloy_front", "differences")[key][600]
        study.expect(study.quick or abs(ours - theirs) < 0.003, f"{label}, θ is within 0.003")
        rows.append([label, f"{ours:.4f}", theirs])
    yield table(["θ at the front, at t = 600", "fem-eop", "Finite differences"], *rows)
