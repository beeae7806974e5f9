"""One module per resource. Each defines `router`."""
