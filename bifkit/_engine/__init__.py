"""The pseudo-arclength loop, event location and linear algebra. It knows nothing of ODEs."""
