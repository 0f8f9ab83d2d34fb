"""What the leading components miss, brought back by a tapered covariance."""
