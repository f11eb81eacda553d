"""Compiled programs: made side by side, and kept between processes."""
