"""What is estimated: systems, their operators and covariances, and simulation."""
