"""The path for boxes of spectral elements, which inverts the mean system axis by axis."""
