"""How packs age: the pace so far, the stresses behind it, and when each will reach a limit."""
