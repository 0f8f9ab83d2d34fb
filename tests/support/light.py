"""For tests that trace a filter or run it on `meta`, where each operation takes a millisecond."""

from catalogue import chaotic_system


def bend(x):
    return 0.9 * x + x.roll(1, -1).sin()


def light_system(name):
    """`chaotic_system`, with a nonlinear model of four operations in place of sixty."""
    system = chaotic_system(name)
    system.dynamics = bend
    return system
