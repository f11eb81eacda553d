"""PEtab problems: their tables, their simulation, and their fit."""
