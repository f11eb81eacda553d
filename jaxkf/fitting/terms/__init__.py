"""The kinds of unknown. Each file holds the marker that users write and the term that it becomes."""
