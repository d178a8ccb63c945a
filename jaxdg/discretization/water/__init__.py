"""Water over a bottom: its terms of the operator, its shores, friction and rain."""
