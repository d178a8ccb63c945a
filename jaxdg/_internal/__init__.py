"""Tools that know nothing of conservation laws."""
