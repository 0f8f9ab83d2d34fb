"""Locks, signals, child processes and control groups. Other systems do without some of them."""
