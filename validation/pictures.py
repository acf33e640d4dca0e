"""Draw pictures of docs/images again, each from the run that it shows."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

from PIL import Image

from validation.runs import ROOT, run_demo

_ONE = "pfhub/spinodal_decomposition.py --benchmark"
_SIX = "pfhub/electrostatics.py --benchmark"
_EIGHT = "pfhub/nucleation.py --benchmark"
# For each picture: its demo or page, and those of its pictures that are set side by side.
PICTURES = {
    "spinodal": ("README.md", "phi"),
    "alloy": ("docs/alloy.md", "alloy"),
    "spinodal_demo": ("spinodal.py", "field", "energy"),
    "spinodal_3d": ("spinodal_3d.py", "field", "isosurface"),
    "drop_on_wall": ("drop_on_wall.py --angle 45", "field"),
    "drop_in_flow": ("drop_in_flow.py --epsilon 0.025 --cells 48", "field"),
    "periodic_hole": ("periodic_hole.py", "field"),
    "bracket": ("bracket.py", "field", "from_above"),
    "sphere_harmonic": ("sphere_harmonic.py", "field"),
    **{f"pfhub_1{x}": (f"{_ONE} 1{x}", "field", "free_energy") for x in "abcd"},
    "pfhub_2b": ("pfhub/ostwald_ripening.py", "grains", "free_energy"),
    "grain_growth": ("grain_growth.py", "field"),
    "polycrystal": ("polycrystal.py", "start", "field"),
    "micrograph": ("micrograph.py", "start", "field"),
    "coherent_spinodal": ("coherent_spinodal.py", "field"),
    "copolymer": ("copolymer.py", "field"),
    "martensite": ("martensite.py", "field"),
    "vesicle": ("vesicle.py", "field"),
    "battery_particle": ("battery_particle.py", "profiles"),
    "notched_tension": ("notched_square.py", "damage", "force"),
    "notched_shear": ("notched_square.py --load shear", "damage", "force"),
    "swelling_particle": ("swelling_particle.py", "field"),
    "corrosion_pit": ("corrosion_pit.py", "field"),
    "thread": ("thread.py", "field"),
    "triple_junction": ("triple_junction.py --gamma 1.4", "field"),
    "obstacle": ("obstacle.py", "field", "profile"),
    "nematic": ("nematic.py", "field"),
    "bloch_wall": ("bloch_wall.py", "profile"),
    "ferroelectric": ("ferroelectric.py", "field"),
    "pfhub_4h": ("pfhub/elastic_precipitate.py --benchmark 4h", "field", "energy"),
    **{f"pfhub_6{x}": (f"{_SIX} 6{x}", "field", "potential") for x in "ab"},
    "dendrite": ("pfhub/adaptive_dendrite.py", "whole"),
    "directional": ("directional.py", "field"),
    "pfhub_8b": (f"{_EIGHT} 8b --until 110 --seed 1", "field"),
    "pfhub_8c": (f"{_EIGHT} 8c --until 300 --seed 1", "field"),
    "thermal_nucleation": ("thermal_nucleation.py", "field", "nuclei"),
    "rising_bubble": ("rising_bubble.py", "field", "velocity"),
    "pfhub_7a": ("pfhub/manufactured_solution.py", "errors"),
    "paper/allen_cahn_orders": ("paper/allen_cahn_orders.py --cells 64 --dt 4e-6", "orders"),
    "paper/cahn_hilliard_orders": ("paper/cahn_hilliard_orders.py --cells 48 --dt 4e-6", "orders"),
    "paper/star": ("paper/allen_cahn_star.py", "fields_reference"),
    "paper/star_curves": ("paper/allen_cahn_star.py", "curves"),
    "paper/coarsening": ("paper/cahn_hilliard_coarsening.py --full", "fields_EOP-CN"),
    "paper/coarsening_curves": ("paper/cahn_hilliard_coarsening.py --full", "curves"),
    "paper/ellipse": ("paper/cahn_hilliard_ellipse.py", "fields_EOP-CN"),
    "paper/ellipse_curves": ("paper/cahn_hilliard_ellipse.py", "curves"),
    "paper/crystallites": ("paper/crystallites.py", "fields_EOP-BDF2"),
    "paper/grain_boundary": ("paper/crystallites.py", "grain_boundary"),
    "paper/crystallites_curves": ("paper/crystallites.py --full", "curves"),
    "paper/epitaxy": ("paper/epitaxy.py", "fields_EOP-BDF2"),
    "paper/epitaxy_curves": ("paper/epitaxy.py", "curves"),
}


def run_page(page, results):
    """Run the code of a page of the manual as it stands."""
    folder = results / Path(page).stem
    if not folder.exists():
        text = (ROOT / page).read_text(encoding="utf-8")
        blocks = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        code = "".join(blocks)
        folder.mkdir()
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
    return folder


def side_by_side(paths):
    """The pictures in a row, at one height."""
    images = [Image.open(path).convert("RGB") for path in paths]
    height = images[0].height if len(images) == 1 else 460
    sizes = [(round(image.width * height / image.height), height) for image in images]
    row, left = Image.new("RGB", (sum(w + 20 for w, _ in sizes) - 20, height), "white"), 0
    for image, size in zip(images, sizes, strict=True):
        row.paste(image.resize(size, Image.Resampling.LANCZOS), (left, 0))
        left += size[0] + 20
    return row


def save(image, target, limit):
    """In full colour if that takes under `limit` bytes: a palette puts bands in colour bars."""
    image.save(target, optimize=True)
    for colours in (256, 128, 64):
        if target.stat().st_size >= limit:
            image.quantize(colours, kmeans=1, dither=Image.Dither.NONE).save(target, optimize=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m validation.pictures", description=__doc__)
    parser.add_argument("names", nargs="+", choices=PICTURES, metavar="NAME", help="%(choices)s")
    reuse = "where the demos run; runs that it has already, as from make validate, are used again"
    parser.add_argument("--results", type=Path, required=True, metavar="DIR", help=reuse)
    options = parser.parse_args()
    results = options.results
    results.mkdir(parents=True, exist_ok=True)
    for name in options.names:
        command, *parts = PICTURES[name]
        is_page = command.endswith(".md")
        folder = run_page(command, results) if is_page else run_demo(command, results).folder
        target = ROOT / "docs" / "images" / f"{name}.png"
        limit = 300_000 if name.startswith("paper/") else 150_000  # The gallery has many.
        save(side_by_side([folder / f"{part}.png" for part in parts]), target, limit)
        print(f"{target.relative_to(ROOT)}: {target.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
