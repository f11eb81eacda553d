"""The built-in model of any rhythm: whether there is one, where its fit starts, and what is read from that fit."""
