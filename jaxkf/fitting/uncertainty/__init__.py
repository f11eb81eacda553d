"""How sure a fit is, where its search ended."""
