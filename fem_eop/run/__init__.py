"""The stepper that users hold: its runs, landings, records, observers, files and restarts."""
