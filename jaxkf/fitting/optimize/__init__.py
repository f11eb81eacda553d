"""The search: one file per minimiser, and the stages that they are taken through."""
