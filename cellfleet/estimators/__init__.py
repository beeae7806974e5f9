"""Battery maths: arrays and state in, arrays and state out. No I/O and no clock."""
