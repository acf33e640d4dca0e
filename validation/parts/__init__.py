"""The parts of the validation, one a file.

To add one, write `NAME.py` with a function `measure(study)` that yields paragraphs of Markdown, and
put the lines `<!-- begin NAME -->` and `<!-- end NAME -->` in docs/validation.md. Its checks must
hold for the quick runs too. It runs demos with `study.demo`, and checks them with `study.expect`:
`sphere.py` is a short example.
"""
