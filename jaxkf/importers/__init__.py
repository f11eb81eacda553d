"""Models and estimation problems from the files of systems biology. The libraries for them load on first use."""
