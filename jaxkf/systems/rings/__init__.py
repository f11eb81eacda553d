"""The repressilator in real cells: its forms, and what a fit of it tells."""
