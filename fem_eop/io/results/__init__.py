"""The output folder of a run: its history, its frames and their index."""
