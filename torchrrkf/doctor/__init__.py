"""What an installation will use, and whether its fast path gives the plain one's answers."""
