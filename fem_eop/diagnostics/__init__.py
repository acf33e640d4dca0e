"""What watches the accepted steps, and warns of results that are not to be trusted."""
