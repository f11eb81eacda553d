"""Whether a fit can be used: one function per check, each yielding `Concern`s. `judge.py` lists those of `fit`."""
