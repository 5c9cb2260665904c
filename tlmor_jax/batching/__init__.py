"""Many reductions at once, over cores, devices and processes."""
