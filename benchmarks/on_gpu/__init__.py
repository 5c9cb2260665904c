"""The parts of `gpu.py`: its checks, their closed forms, its experiments, and the processes that run them."""
