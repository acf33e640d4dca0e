"""The method itself: the schemes, the state, step 1 and the correction of step 2."""
