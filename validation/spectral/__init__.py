"""A small spectral code for the reference values. It shares no code and no method with fem-eop."""
