site_name: fem-eop
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [tools/mathml.py]
markdown_extensions:
  - attr_list
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
validation:
  anchors: warn
nav:
  - Home: index.md
  - tutorial.md
  - alloy.md
  - gallery.md
  - Examples:
      - examples/coherent_spinodal.md
      - examples/martensite.md
      - examples/precipitate.md
      - examples/battery_particle.md
      - examples/notched_square.md
      - examples/swelling_particle.md
      - examples/electrostatics.md
      - examples/corrosion_pit.md
      - examples/copolymer.md
      - examples/vesicle.md
      - examples/thread.md
      - examples/obstacle.md
      - examples/triple_junction.md
      - examples/nematic.md
      - examples/bloch_wall.md
      - examples/ferroelectric.md
      - examples/dendrite.md
      - examples/directional.md
      - examples/nucleation.md
      - examples/thermal_nucleation.md
      - examples/bubble.md
  - How to:
      - energies.md
      - bounds.md
      - equilibrium.md
      - fracture.md
      - driven.md
      - noise.md
      - meshes.md
      - adaptive.md
      - starting.md
      - boundaries.md
      - embedding.md
      - porting.md
      - steps.md
      - output.md
      - measuring.md
      - solvers.md
      - recipes.md
  - Background:
      - method.md
      - paper.md
      - validation.md
      - performance.md
  - Look-up:
      - reference.md
      - formats.md
  - For maintainers:
      - architecture.md
      - maintaining.md
