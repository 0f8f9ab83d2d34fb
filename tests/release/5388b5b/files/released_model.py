def advance(fields, drift=0.3):
    return 0.97 * fields + drift * (fields.roll(1, -1) - fields) + 0.02 * fields.flip(-3)
