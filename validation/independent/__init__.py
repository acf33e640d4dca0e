"""Small codes for the references that are not plain spectral flows. None shares code with fem-eop.

Each has a function `solve`, which gives {quantity: {t: value}} as references.toml does.
"""
